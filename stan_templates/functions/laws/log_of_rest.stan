// The log chance that something does not happen, from the log chance that it does.
vector log_of_rest(vector log_chance) {
  return log1m_exp(fmin(log_chance, -1e-300));
}
