// Quasi-posterior of quantile regression, in whitened coordinates z.
//
// The check loss is |r| / 2 + (tau - 1/2) r. The caller divides by the temperature and sums the second part,
// with all rows too far from the fit to change sign, into `linear`.
data {
  int<lower=1> d;
  int<lower=1> n;
  matrix[n, d] x;
  vector[n] residual;      // at z = 0
  vector[d] linear;
  real<lower=0> radius;    // the density is zero outside this ball
}
parameters {
  vector[d] z;
}
model {
  if (dot_self(z) > square(radius)) {
    target += negative_infinity();
  } else {
    target += double_exponential_lupdf(residual | x * z, 1) + dot_product(linear, z);
  }
}
