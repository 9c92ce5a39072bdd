// The chance of never being encountered after the end of each step, which is 1 for the last.
vector a_year_later(vector chi) {
  return append_row(chi, 1)[2:];
}
