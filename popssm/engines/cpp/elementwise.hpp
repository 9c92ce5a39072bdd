// Elementwise operations as loops over Stan Math's own scalar functions.
//
// Stan Math builds them from Eigen's expression templates, afresh for each nesting of arguments,
// and that takes most of the compiler's time and memory. Other arguments are passed on to it.

namespace popssm {

template <typename T>
constexpr bool is_number = stan::is_stan_scalar<T>::value;

template <typename T>
constexpr bool is_table = stan::is_eigen<T>::value && is_number<stan::scalar_type_t<T>>;

template <typename T>
decltype(auto) element(const T& x, Eigen::Index row, Eigen::Index column) {
  if constexpr (is_table<T>) {
    return x.coeff(row, column);
  } else {
    return x;
  }
}

template <typename Op, typename Table, typename... Args>
__attribute__((noinline)) auto each(const Table& shape, const Args&... args) {
  constexpr int rows = Table::RowsAtCompileTime == 1 ? 1 : Eigen::Dynamic;
  constexpr int columns = Table::ColsAtCompileTime == 1 ? 1 : Eigen::Dynamic;
  Eigen::Matrix<stan::return_type_t<Args...>, rows, columns> result;
  result.resize(shape.rows(), shape.cols());
  auto* next = result.data();
  for (Eigen::Index column = 0; column < shape.cols(); ++column) {
    for (Eigen::Index row = 0; row < shape.rows(); ++row) {
      *next++ = Op::of(element(args, row, column)...);
    }
  }
  return result;
}

template <typename Op, typename T>
auto unary(const T& x) {
  if constexpr (is_table<T>) {
    const auto& table = stan::math::to_ref(x);
    return each<Op>(table, table);
  } else {
    return Op::of(x);
  }
}

// `pairwise` is false where two tables do not mean element by element, as in a matrix product.
template <typename Op, bool pairwise, typename A, typename B>
auto binary(const char* name, const A& a, const B& b) {
  if constexpr (is_table<A> && (is_number<B> || (pairwise && is_table<B>))) {
    if constexpr (is_table<B>) {
      stan::math::check_size_match(name, "Rows of m1", a.rows(), "rows of m2", b.rows());
      stan::math::check_size_match(name, "Columns of m1", a.cols(), "columns of m2", b.cols());
    }
    const auto& table = stan::math::to_ref(a);
    return each<Op>(table, table, stan::math::to_ref(b));
  } else if constexpr (is_number<A> && is_table<B>) {
    const auto& table = stan::math::to_ref(b);
    return each<Op>(table, a, table);
  } else {
    return Op::of(a, b);
  }
}

// The result is evaluated, as it may refer to arguments that are about to end.
#define POPSSM_OP(name)                                   \
  struct name##_op {                                      \
    template <typename... Args>                           \
    static auto of(const Args&... args) {                 \
      return stan::math::eval(stan::math::name(args...)); \
    }                                                     \
  };

#define POPSSM_UNARY(name)      \
  POPSSM_OP(name)               \
  template <typename T>         \
  auto name(const T& x) {       \
    return unary<name##_op>(x); \
  }

#define POPSSM_BINARY(name, pairwise)                \
  POPSSM_OP(name)                                    \
  template <typename A, typename B>                  \
  auto name(const A& a, const B& b) {                \
    return binary<name##_op, pairwise>(#name, a, b); \
  }

// adapter.py reads the names from here.
POPSSM_BINARY(add, true)
POPSSM_BINARY(subtract, true)
POPSSM_BINARY(elt_multiply, true)
POPSSM_BINARY(elt_divide, true)
POPSSM_BINARY(multiply, false)
POPSSM_BINARY(divide, false)
POPSSM_BINARY(fmax, true)
POPSSM_BINARY(fmin, true)
POPSSM_BINARY(pow, true)
POPSSM_UNARY(minus)
POPSSM_UNARY(square)
POPSSM_UNARY(sqrt)
POPSSM_UNARY(inv)
POPSSM_UNARY(exp)
POPSSM_UNARY(log)
POPSSM_UNARY(log1p)
POPSSM_UNARY(log1m)
POPSSM_UNARY(log1p_exp)
POPSSM_UNARY(inv_logit)
POPSSM_UNARY(log_inv_logit)
POPSSM_UNARY(log1m_inv_logit)
POPSSM_UNARY(Phi)
POPSSM_UNARY(inv_Phi)
POPSSM_UNARY(sinh)
POPSSM_UNARY(cosh)
POPSSM_UNARY(tanh)

}  // namespace popssm
