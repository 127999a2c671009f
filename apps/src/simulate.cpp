#include "command.h"
#include "console.h"
#include "profile.h"
#include "snn/io/network_files.h"
#include "snn/io/simulation.h"

namespace snn::app {
namespace {

namespace fs = std::filesystem;

class SimulateCommand : public Command {
 public:
  std::vector<Flag> flags() override {
    return {
        {"MODEL", &model_, "a config, a shipped config's name, or a saved network of any format"},
        {"--steps", &steps_,
         "total steps, resumed ones included (default: the input's or config's)"},
        {"--warmup", &warmup_, "first steps that the figures leave out (default: the config's)"},
        {"--resume", &run_.resume, "continue from last.pt, on any number of processes"},
        {"--overwrite", &run_.overwrite, "replace the results of an earlier run"},
        {"--checkpoint-every", &run_.checkpoint_every, "save every N steps, not only at the end"},
        {"--input", &input_, "a .npy file with the input [T, B, ...]"},
        {"--output", &output_, "a .npy file for the output [T, B, ...]"},
        {"--format", &format_, "format of the monitors' files: csv or npy"},
        {"--distribution", &distribution_,
         "how neurons are partitioned among processes: block or round_robin"},
        {"--profile", &run_.profile, "show each layer's time, firing and synaptic operations"}};
  }

  bool collective() const override { return true; }

  Description run(const Common& common) override {
    check_flags();
    const auto options = run_.options<SimulationRunOptions>(common)
                             .steps(steps_)
                             .warmup(warmup_)
                             .input(input_)
                             .output(output_)
                             .format(format_)
                             .distribution(distribution_);
    if (!fs::exists(model_) || !is_model_file(model_)) {
      const Config config = common.load_config(model_);
      return simulate(config, options, common.context());
    }
    const bool nir = is_nir_file(model_);
    if (!common.assignments.empty() && !nir)
      throw Error("--set changes a config, and ", model_, " is a saved network");
    Description result =
        simulate(load_model(model_, common.nir_options()), run_name(), options, common.context());
    if (nir) result["conventions"] = nir_conventions(model_, common.nir_options());
    return result;
  }

  void print(const Description& result, std::ostream& out) const override {
    out << result["steps"] << " steps, " << result["spikes"] << " spikes, "
        << fixed(result["rate_hz"], 2) << " Hz, at " << fixed(result["simulated_s_per_s"], 2)
        << " simulated s/s\n";
    print_populations(result, out);
    out << "state hash: " << result["state_hash"].get<std::string>()
        << "\nresults: " << result["out"].get<std::string>() << '\n';
    if (result.contains("profile")) print_profile(result["profile"], out);
  }

 private:
  static void print_populations(const Description& result, std::ostream& out) {
    constexpr size_t kMostListed = 20;
    const Description& rates = result["population_rates_hz"];
    if (result["measured_from_step"] > 0)
      out << "counted from step " << result["measured_from_step"] << ", after the warm-up\n";
    if (rates.size() > kMostListed) return;
    for (const auto& item : rates.items()) {
      const Description& cv = result["population_cv_isi"][item.key()];
      out << "  " << (item.key().empty() ? "all" : item.key()) << ": " << fixed(item.value(), 2)
          << " Hz" << (cv.is_null() ? "" : ", interval CV " + fixed(cv, 2)) << '\n';
    }
  }

  void check_flags() const {
    if (format_ != "csv" && format_ != "npy")
      throw Error("--format is csv or npy, not '", format_, "'");
    if (distribution_ != "block" && distribution_ != "round_robin") {
      throw Error("--distribution is block or round_robin, not '", distribution_, "'");
    }
  }

  // The model may be a folder, spelt "saved/net/" or ".".
  std::string run_name() const {
    const fs::path path = fs::absolute(model_).lexically_normal();
    return (path.has_filename() ? path : path.parent_path()).stem();
  }

  std::string model_, input_, output_, format_ = "csv", distribution_ = "block";
  std::optional<int64_t> steps_, warmup_;
  RunFlags run_;
};

}  // namespace

SNN_COMMAND(SimulateCommand, "simulate",
            "Run a network with its local rules, on one process or many",
            "snn simulate cuba --steps 10000\n"
            "snn simulate microcircuit --set scale=0.2\n"
            "mpirun -n 3 snn simulate cuba --steps 20000 --resume\n"
            "snn simulate model.nir --input x.npy --output y.npy");

}  // namespace snn::app
