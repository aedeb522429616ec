// Quasi-posterior of quantile regression, in whitened coordinates z.
//
// The check loss is |r| / 2 + (tau - 1/2) r. The caller divides by the temperature and sums the second part,
// with all rows too far from the fit to change sign, into `linear`.
functions {
  // The values of v, in [-1, 1], as multiples of 2^-30. An integer carries no gradient, so the rows below are
  // handled as plain numbers, several times faster than as autodiff variables.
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

  // The sum of |x * v| is piecewise linear in v. These are the coefficients of the piece that holds `weights`.
  row_vector linear_piece(matrix x, array[] int weights) {
    vector[rows(x)] side = x * to_vector(weights);
    for (i in 1:rows(x)) side[i] = 2 * (side[i] > 0) - 1;
    return side' * x;
  }
}
data {
  int<lower=1> d;
  int<lower=1> n;
  vector[n * d] x;         // by column
  vector[n] residual;      // at z = 0
  vector[d] linear;
  real<lower=0> radius;    // the density is zero outside this ball
}
transformed data {
  matrix[n, d + 1] residuals = append_col(residual, -to_matrix(x, n, d));  // times (1, z)
}
parameters {
  vector[d] z;
}
model {
  if (dot_self(z) > square(radius)) {
    target += negative_infinity();
  } else {
    vector[d + 1] point = append_row(1, z);
    array[d + 1] int weights = ticks(point / sqrt(dot_self(point)));
    target += dot_product(linear, z) - linear_piece(residuals, weights) * point;
  }
}
