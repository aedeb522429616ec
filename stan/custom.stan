// Quasi-posterior of a user's objective, in whitened coordinates z: exp(-weight * objective).
functions {
// BEGIN USER FUNCTION
  real objective(vector theta, matrix x, vector y, matrix extra) {
    return dot_self(y - x * theta) / rows(x);
  }
// END USER FUNCTION
}
data {
  int<lower=1> d;
  int<lower=1> p;
  int<lower=1> n;
  int<lower=0> k;
  matrix[n, p] x;
  vector[n] y;
  vector[n * k] extra_by_column;
  vector[p] centre;
  matrix[p, d] basis;
  real<lower=0> weight;
  real<lower=0> stiffness;
  real<lower=0> radius;    // the density is zero outside this ball
}
transformed data {
  matrix[n, k] extra = to_matrix(extra_by_column, n, k);
  real at_centre = objective(centre, x, y, extra);
}
parameters {
  vector[d] z;
}
model {
  if (dot_self(z) > square(radius)) {
    target += negative_infinity();
  } else {
    // floor() keeps a value, to 1e-9, and drops its gradient. A normal density's gradient steers the
    // trajectory instead, so the objective need not have a useful one; acceptance uses its exact value.
    real exact = -weight * (objective(centre + basis * z, x, y, extra) - at_centre);
    real guide = -0.5 * stiffness * dot_self(z);
    target += floor(exact * 1e9) / 1e9 + guide - floor(guide * 1e9) / 1e9;
  }
}
