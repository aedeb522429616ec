// Quasi-posterior of the rank objective, in whitened coordinates z: exp(-weight * discordant pairs).
functions {
  // The value of v, in [-1, 1], as a multiple of 2^-30. An integer carries no gradient, so the count below
  // runs on plain numbers, several times faster than on autodiff variables.
  int ticks(real v) {
    int below = -1073741824;
    int stride = 1073741824;
    for (bit in 1:31) {
      if ((below + stride) / 1073741824.0 <= v) below += stride;
      stride = stride %/% 2;
    }
    return below;
  }

  // Pairs in which the row with the higher outcome has the lower score. Level 1 is the highest outcome.
  real discordant_pairs(vector score, array[] int level, int levels, array[] int low_bit) {
    array[rows(score)] int ranked = level[sort_indices_asc(score)];
    array[levels] int tree = rep_array(0, levels);
    real pairs = 0;
    if (levels == 2) {
      int cases = 0;
      for (own in ranked) {
        cases += 2 - own;
        pairs += (own - 1) * cases;
      }
      return pairs;
    }
    for (own in ranked) {
      int k = own - 1;
      while (k > 0) {
        pairs += tree[k];
        k -= low_bit[k];
      }
      k = own;
      while (k <= levels) {
        tree[k] += 1;
        k += low_bit[k];
      }
    }
    return pairs;
  }
}
data {
  int<lower=1> d;
  int<lower=2> p;
  int<lower=2> n;
  int<lower=2> levels;
  matrix[n, p] x;                    // standardised predictors
  array[n] int<lower=1, upper=levels> level;
  vector[p] centre;
  matrix[p, d] basis;
  vector[p] spread;                  // what each predictor was divided by
  int<lower=0, upper=1> hemisphere;  // 1: the first coefficient is whatever gives unit length
  real<lower=0> weight;
  real<lower=0> radius;              // the density is zero outside this ball
}
transformed data {
  array[levels] int low_bit;         // the strides of a Fenwick tree
  // Larger than rounding error and smaller than a real gap: equal rows count as discordant.
  vector[n] tie_break = to_vector(level) * (1e-9 / max(levels, 1000));
  for (k in 1:levels) low_bit[k] = k % 2 == 1 ? 1 : 2 * low_bit[k %/% 2];
}
parameters {
  vector[d] z;
}
model {
  vector[p] beta = centre + basis * z;
  real rest = hemisphere ? 1 - dot_self(beta[2:p]) : 1;
  if (rest <= 0 || dot_self(z) > square(radius)) {
    target += negative_infinity();
  } else {
    // A step function has no gradient. This term is zero to 1e-9 but has the gradient of a standard normal:
    // it steers the trajectory, and acceptance still uses the exact objective.
    real guide = -0.5 * dot_self(z);
    array[p] int direction;
    if (hemisphere) beta[1] = sqrt(rest);
    beta = beta .* spread;
    beta /= sqrt(dot_self(beta));
    for (j in 1:p) direction[j] = ticks(beta[j]);
    target += guide - floor(guide * 1e9) / 1e9;
    target += -weight * discordant_pairs(x * (to_vector(direction) / 1073741824.0) + tie_break,
                                         level, levels, low_bit);
  }
}
