// One form of the density and one of the output. CmdStan would compile 16 and 2.

namespace popssm {

using stan::math::var;

// NUTS needs the density with the Jacobian, without constants, and with gradients. Its check of a
// starting point asks for another form, but only to see that it is finite.
template <typename Model>
__attribute__((noinline)) var density(const Model& model, std::vector<var>& point,
                                      std::ostream* messages) {
  std::vector<int> integers;
  return model.template log_prob_impl<true, true>(point, integers, messages);
}

template <typename Model>
var evaluate(const Model& model, const var* first, std::size_t size, std::ostream* messages) {
  std::vector<var> point(first, first + size);
  return density(model, point, messages);
}

template <typename Model>
double evaluate(const Model& model, const double* first, std::size_t size, std::ostream* messages) {
  stan::math::nested_rev_autodiff tape;
  std::vector<var> point(first, first + size);
  return density(model, point, messages).val();
}

template <typename Model, typename Vector>
auto log_prob(const Model& model, bool jacobian, const Vector& point, std::ostream* messages) {
  if (!jacobian) {
    throw std::logic_error("popssm compiled this program for sampling only.");
  }
  return evaluate(model, point.data(), point.size(), messages);
}

template <typename Model, typename Rng, typename Vector>
void write_array(const Model& model, Rng& rng, Vector& given, Vector& draw, bool transformed,
                 bool generated, std::ostream* messages) {
  Eigen::Map<Eigen::VectorXd> point(given.data(), given.size()), out(draw.data(), draw.size());
  std::vector<int> integers;
  model.write_array_impl(rng, point, integers, out, transformed, generated, messages);
}

}  // namespace popssm
