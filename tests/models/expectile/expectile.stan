data {
  int n;
  int d;
  matrix[n, d] x;
  vector[n] residual;
  real asymmetry;
  real temperature;
}
parameters {
  vector[d] z;
}
model {
  for (r in residual - x * z) target += -(r < 0 ? 1 - asymmetry : asymmetry) * square(r) / temperature;
}
