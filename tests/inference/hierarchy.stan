// Partial pooling of two coefficients, as docs/method.md states it, with the discrete choices summed out.
// The target is the first site. z holds its coefficients, the sites' mean, the logarithms of the common spread and
// of each axis's factor, and the log odds of being unrelated.
data {
  int K;
  array[K] vector[2] y;
  array[K] matrix[2, 2] V;
  matrix[2, 2] axes;
  real scale;
  real far;
}
parameters {
  vector[8] z;
}
model {
  vector[2] theta = z[1:2];
  vector[2] centre = z[3:4];
  vector[2] spread = exp(z[5] + z[6:7]);
  real unrelated = inv_logit(z[8]);
  centre ~ normal(0, far);
  target += rayleigh_lpdf(exp(z[5]) | scale) + z[5];
  z[6:7] ~ normal(0, 0.5);
  target += beta_lpdf(unrelated | 1, 9) + log(unrelated) + log1m(unrelated);
  for (k in 1:K) {
    real alone = multi_student_t_lpdf(y[k] | 3, zeros_vector(2), add_diag(V[k], square(far)));
    vector[4] ways;
    for (way in 1:4) {
      array[2] int apart = {way % 2, way > 2};
      matrix[2, 2] between = tcrossprod(diag_post_multiply(axes, hypot(spread, far * to_vector(apart))));
      ways[way] = bernoulli_lpmf(apart | 0.03)
                  + (k == 1 ? multi_normal_lpdf(theta | centre, between)
                            : multi_normal_lpdf(y[k] | centre, between + V[k]));
    }
    target += log_mix(unrelated, alone, log_sum_exp(ways));
  }
  y[1] ~ multi_normal(theta, V[1]);
}
