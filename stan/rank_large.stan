// The density of rank.stan for a large cohort, or one with weights, strata or censored times.
// The pairs are counted in C++, by discordant_pairs.hpp: Stan 2.27
// cannot turn a score into a bucket's index, and the rows take longer to read as JSON than to sample from.
functions {
  // Pairs in which the row with the higher outcome has the lower or equal score. A row's score is these weights
  // times its score at z = 0 and its slopes in z. Integers keep the C++ signature the same in every Stan.
  real discordant_pairs(array[] int weights);

  // The values of v, in [-1, 1], as multiples of 2^-30.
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
}
data {
  int<lower=1> d;
  real<lower=0> weight;
  real<lower=0> stiffness;
  matrix[d, d] pull;     // the precision of a normal prior around zero
  real<lower=0> radius;  // the density is zero outside this ball
}
parameters {
  vector[d] z;
}
model {
  if (dot_self(z) > square(radius)) {
    target += negative_infinity();
  } else {
    // The prior keeps its value to 1e-9, but has the gradient of this normal density, which steers the trajectory.
    real guide = -0.5 * stiffness * dot_self(z);
    array[d + 1] int weights = ticks(append_row(1, z) / sqrt(1 + dot_self(z)));
    target += guide - floor((guide + 0.5 * quad_form(pull, z)) * 1e9) / 1e9;
    target += -weight * discordant_pairs(weights);
  }
}
