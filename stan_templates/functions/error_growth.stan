// The factor by which a value y changes its own mean, from the expectation mu. `signal` is the
// variance of that mean, and R is the variance of y around it.
real error_growth(real y, real mu, real signal, real R, real least_mu) {
  return fmax(1 + signal / (signal + R) * (y - mu) / fmax(mu, least_mu), 1e-3);
}
