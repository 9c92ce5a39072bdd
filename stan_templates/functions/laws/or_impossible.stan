// A total log density, or minus infinity if it holds the vast number that stands for that.
real or_impossible(real total) {
  return total < -1e40 ? negative_infinity() : total;
}
