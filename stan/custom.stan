// Quasi-posterior of a user's objective, in whitened coordinates z: exp(-weight * objective).
functions {
// BEGIN USER FUNCTION
  real objective(vector theta, matrix x, vector y, matrix extra) {
    return dot_self(y - x * theta) / rows(x);
  }
// END USER FUNCTION

  // With sampling weights, the objective is taken on each subset of rows by itself.
  real weighted_objective(vector theta, matrix x, vector y, matrix extra, int degree, array[] int members,
                          vector weights) {
    real total = 0;
    if (rows(weights) == 0) return objective(theta, x, y, extra);
    for (s in 1:rows(weights)) {
      array[degree] int own = members[((s - 1) * degree + 1):(s * degree)];
      total += weights[s] * objective(theta, x[own], y[own], extra[own]);
    }
    return total / rows(weights);
  }
}
data {
  int<lower=1> d;
  int<lower=1> p;
  int<lower=1> n;
  int<lower=0> k;
  matrix[n, p] x;
  vector[n] y;
  vector[n * k] extra_by_column;
  int<lower=1> degree;
  int<lower=0> m;          // weighted subsets, if the rows have weights
  array[m * degree] int members;
  vector[m] weights;
  vector[p] centre;
  matrix[p, d] basis;
  real<lower=0> weight;
  real<lower=0> stiffness;
  real<lower=0> radius;    // the density is zero outside this ball
}
transformed data {
  matrix[n, k] extra = to_matrix(extra_by_column, n, k);
  real at_centre = weighted_objective(centre, x, y, extra, degree, members, weights);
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
    real here = weighted_objective(centre + basis * z, x, y, extra, degree, members, weights);
    real exact = -weight * (here - at_centre);
    real guide = -0.5 * stiffness * dot_self(z);
    target += floor(exact * 1e9) / 1e9 + guide - floor(guide * 1e9) / 1e9;
  }
}
