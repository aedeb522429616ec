// Quasi-posterior of the rank objective, in whitened coordinates z: exp(-weight * discordant pairs).
functions {
  // The values of v, in [-1, 1], as multiples of 2^-30. An integer carries no gradient, so the count below
  // runs on plain numbers, several times faster than on autodiff variables.
  array[] int ticks(vector v) {
    int count = rows(v);
    int stride = 1073741824;
    array[count] int below = rep_array(-stride, count);
    for (bit in 1:31) {
      for (j in 1:count) below[j] = below[j] + stride * ((below[j] + stride) / 1073741824.0 <= v[j]);
      stride = stride %/% 2;
    }
    return below;
  }

  // Pairs in which the row with the higher outcome has the lower score. Level 1 is the highest outcome.
  real discordant_pairs(vector score, array[] int level, int levels, array[] int low_bit) {
    array[rows(score)] int ranked = level[sort_indices_asc(score)];
    array[levels] int tree = rep_array(0, levels);
    real pairs = 0;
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

  // How many of the sorted values are at most `value`. Their number is a power of two, and the last is infinite.
  int at_most(vector sorted, real value) {
    int below = 0;
    int stride = rows(sorted) %/% 2;
    while (stride > 0) {
      below += stride * (sorted[below + stride] <= value);
      stride = stride %/% 2;
    }
    return below;
  }

  // The same for two levels. Only the leading `cases` rows are sorted. The others are located among them by
  // bisection, a block at a time and without branches; a block's scores are close, so few steps are needed.
  real discordant_with_cases(vector score, int cases, int span) {
    int block = 128;
    int first = cases;
    int n = rows(score);  // newer Stans cannot compile min() of an int and a result of rows()
    array[block] int below;
    vector[2 * span] sorted = append_row(sort_asc(head(score, cases)),
                                         rep_vector(positive_infinity(), 2 * span - cases));
    real pairs = 0;
    while (first < n) {
      int count = min(block, n - first);
      int least = at_most(sorted, min(segment(score, first + 1, count)));
      int width = at_most(sorted, max(segment(score, first + 1, count))) - least;
      int stride = 1;
      while (2 * stride <= width) stride *= 2;
      for (i in 1:count) below[i] = least;
      while (stride > 0) {
        for (i in 1:count) below[i] = below[i] + stride * (sorted[below[i] + stride] <= score[first + i]);
        stride = stride %/% 2;
      }
      pairs += sum(below[1:count]);
      first += block;
    }
    return pairs;
  }

  real discordance(vector score, array[] int level, int levels, array[] int low_bit, int cases, int span) {
    if (levels == 2) return discordant_with_cases(score, cases, span);
    return discordant_pairs(score, level, levels, low_bit);
  }
}
data {
  int<lower=1> d;
  int<lower=2> p;
  int<lower=2> n;
  int<lower=2> levels;
  matrix[n, p] x;                    // standardised predictors; with two levels, the rows of level 1 come first
  array[n] int<lower=1, upper=levels> level;
  vector[p] centre;
  matrix[p, d] basis;
  vector[p] spread;                  // what each predictor was divided by
  int<lower=0, upper=1> hemisphere;  // 1: the first coefficient is whatever gives unit length
  real<lower=0> weight;
  real<lower=0> stiffness;
  matrix[d, d] pull;                 // the precision of a normal prior around zero
  real<lower=0> radius;              // the density is zero outside this ball
}
transformed data {
  array[levels] int low_bit;         // the strides of a Fenwick tree
  // Larger than rounding error and smaller than a real gap: equal rows count as discordant.
  vector[n] tie_break = to_vector(level) * (1e-9 / max(levels, 1000));
  int cases = levels == 2 ? 2 * n - sum(level) : 0;
  int span = 1;
  while (span <= cases) span *= 2;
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
    // A step function has no gradient. The prior is given that of a normal density, and keeps its value to 1e-9:
    // it steers the trajectory, and acceptance still uses the exact objective.
    real guide = -0.5 * stiffness * dot_self(z);
    array[p] int direction;
    if (hemisphere) beta[1] = sqrt(rest);
    beta = beta .* spread;
    beta /= sqrt(dot_self(beta));
    direction = ticks(beta);
    target += guide - floor((guide + 0.5 * quad_form(pull, z)) * 1e9) / 1e9;
    target += -weight * discordance(x * (to_vector(direction) / 1073741824.0) + tie_break,
                                    level, levels, low_bit, cases, span);
  }
}
