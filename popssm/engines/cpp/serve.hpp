// With POPSSM_SERVE set, the executable gives densities to cmdstan_density.py and does not sample.

#include <cstdint>
#include <cstdio>
#include <cstdlib>
#include <limits>
#ifdef _WIN32
#include <fcntl.h>
#include <io.h>
#endif

namespace popssm {

using stan::math::var;

// Until standard input ends. A request is a count, then so many points.
// The answer is the log density and the gradient at each, or NaN where it is rejected.
inline void serve(const stan::model::model_base& model) {
  const std::size_t size = model.num_params_r();
  std::cout << "\npopssm serves " << size << std::endl;
#ifdef _WIN32
  _setmode(_fileno(stdin), _O_BINARY);
  _setmode(_fileno(stdout), _O_BINARY);
#endif
  std::uint64_t count;
  while (std::fread(&count, sizeof count, 1, stdin) == 1) {
    std::vector<double> points(count * size), answer(1 + size);
    if (std::fread(points.data(), sizeof(double), points.size(), stdin) != points.size()) {
      break;
    }
    for (std::size_t i = 0; i < count; ++i) {
      try {
        stan::math::nested_rev_autodiff tape;
        std::vector<var> point(points.begin() + i * size, points.begin() + (i + 1) * size);
        std::vector<int> integers;
        var log_density = model.log_prob_propto_jacobian(point, integers, nullptr);
        log_density.grad();
        answer[0] = log_density.val();
        for (std::size_t k = 0; k < size; ++k) {
          answer[1 + k] = point[k].adj();
        }
      } catch (const std::exception&) {
        answer[0] = std::numeric_limits<double>::quiet_NaN();
      }
      std::fwrite(answer.data(), sizeof(double), answer.size(), stdout);
    }
    std::fflush(stdout);
  }
  std::_Exit(0);
}

}  // namespace popssm

// CmdStan calls new_model once it has read the data. This one stands in front of stanc's.
stan::model::model_base& popssm_new_model(stan::io::var_context&, unsigned int, std::ostream*);

stan::model::model_base& new_model(stan::io::var_context& data, unsigned int seed,
                                   std::ostream* messages) {
  stan::model::model_base& model = popssm_new_model(data, seed, messages);
  if (std::getenv("POPSSM_SERVE")) {
    popssm::serve(model);
  }
  return model;
}


#define new_model popssm_new_model
