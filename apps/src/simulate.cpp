#include <chrono>

#include "console.h"
#include "profile.h"
#include "simulation.h"
#include "simulation_run.h"

namespace snn::app {
namespace {

namespace fs = std::filesystem;

class SimulateCommand : public Command {
 public:
  std::vector<Flag> flags() override {
    return {
        {"MODEL", &model_, "a config, a shipped config's name, or a saved network of any format"},
        {"--steps", &steps_, "run until this many steps in all; else the config's, or the input's"},
        {"--resume", &resume_, "continue from last.pt, on any number of processes"},
        {"--overwrite", &overwrite_, "replace the results of an earlier run"},
        {"--checkpoint-every", &checkpoint_every_, "save every so many steps, not only at the end"},
        {"--input", &input_, "a .npy file [T, B, ...]"},
        {"--output", &output_, "a .npy file for the output [T, B, ...]"},
        {"--format", &format_, "of the monitors' files: csv or npy"},
        {"--distribution", &distribution_, "of neurons among processes: block or round_robin"},
        {"--profile", &profile_, "show each layer's time, firing and synaptic operations"}};
  }

  Description run(const Common& common) override {
    check_flags();
    const auto ranks = Communicator::world();
    const Simulation simulation =
        open_simulation(model_, common, ranks, distribution_ == "block" ? by_block : round_robin);
    Module& network = *simulation.model.network;
    network.to(common.device());
    // Norms and dropout act as in a test; a layer that a rule teaches goes on learning.
    if (simulation.model.rules.empty()) network.eval();
    const Tensor input = input_.empty() ? Tensor() : read_input();
    if (input.defined()) network.reset_state();  // an input is a new sample
    const auto total = steps_ ? steps_ : input.defined() ? input.size(0) : simulation.steps;
    if (!total) throw Error("say how long to simulate: give --steps, or 'steps' in the config");
    if (input.defined() && *total > input.size(0)) {
      throw Error("--steps is ", *total, ", but ", input_, " has only ", input.size(0));
    }

    std::optional<RunFolder> folder;
    ranks->together([&] {
      if (ranks->rank() == 0) folder.emplace(common.out, run_name(), resume_, overwrite_);
      if (!output_.empty() && fs::exists(output_) && !resume_ && !overwrite_) {
        throw Error(output_, " exists; replace it with --overwrite, or choose another --output");
      }
    });
    const fs::path out = ranks->gather(folder ? folder->path().string() : "")[0];
    SimulationRun simulated(simulation.model, ranks, out, format_);
    if (resume_ && ranks->sum(fs::exists(out / "last.pt")) > 0) {
      simulated.load();
      say(concat("resuming ", (out / "last.pt").string(), " after ", simulated.steps(), " steps"));
    } else if (resume_) {
      say(concat("nothing is saved in ", out.string(), " yet; starting afresh"));
    }
    if (simulated.steps() > *total) {
      throw Error("the run has ", simulated.steps(), " steps already; --steps counts them too");
    }

    catch_stop_signals();
    set_profiling(profile_);
    const int64_t first = simulated.steps();
    const double seconds = advance(simulated, *total, input, *ranks);
    simulated.save();
    if (simulated.steps() < *total)
      say(concat("saved after ", simulated.steps(), " steps; continue with --resume"));
    Description result = simulated.result();
    result["simulated_s_per_s"] =
        seconds > 0 ? static_cast<double>(simulated.steps() - first) * network.dt() / 1000 / seconds
                    : 0;
    result["ranks"] = ranks->size();
    result["out"] = out.string();
    if (profile_) result["profile"] = profile_of(network);
    ranks->together([&] {
      if (folder) simulated.report(*folder, result, input);
    });
    return result;
  }

  void print(const Description& result, std::ostream& out) const override {
    out << result["steps"] << " steps, " << result["spikes"] << " spikes, "
        << fixed(result["rate_hz"], 2) << " Hz, at " << fixed(result["simulated_s_per_s"], 2)
        << " simulated s/s\nstate hash: " << result["state_hash"].get<std::string>()
        << "\nresults: " << result["out"].get<std::string>() << '\n';
    if (result.contains("profile")) print_profile(result["profile"], out);
  }

 private:
  void check_flags() const {
    if (format_ != "csv" && format_ != "npy")
      throw Error("--format is csv or npy, not '", format_, "'");
    if (distribution_ != "block" && distribution_ != "round_robin") {
      throw Error("--distribution is block or round_robin, not '", distribution_, "'");
    }
    if (!output_.empty() && fs::path(output_).extension() != ".npy")
      throw Error("--output must end in .npy");
    if (checkpoint_every_ == 0) throw Error("--checkpoint-every must be at least 1");
  }

  // The model may be a folder, spelt "saved/net/" or ".".
  std::string run_name() const {
    const fs::path path = fs::absolute(model_).lexically_normal();
    return (path.has_filename() ? path : path.parent_path()).stem();
  }

  Tensor read_input() const {
    const Value file = read_value(input_);
    Tensor input = file.is_tensor() ? file.tensor() : Tensor();
    if (!input.defined() || input.dim() < 3 || input.numel() == 0 || input.is_complex()) {
      throw FileError(input_, ": expected one array [T, B, ...], got ",
                      input.defined() ? concat(input.sizes()) : file.kind());
    }
    if (!input.isfinite().all().item<bool>()) throw FileError(input_, " holds NaN or infinity");
    return input;
  }

  // Returns the seconds that it took, without saving.
  double advance(SimulationRun& simulated, int64_t total, const Tensor& input,
                 const Communicator& ranks) const {
    using Time = std::chrono::steady_clock;
    constexpr int64_t kStride = 1000;  // steps between looks at signals and monitors
    Progress progress("simulating", "steps", total, simulated.steps());
    Time::duration spent{};
    while (simulated.steps() < total && ranks.sum(stop_requested()) == 0) {
      const int64_t done = simulated.steps(), every = checkpoint_every_.value_or(total);
      const auto start = Time::now();
      simulated.advance(std::min({total - done, kStride - done % kStride, every - done % every}),
                        input, output_);
      spent += Time::now() - start;
      progress.update(simulated.steps());
      if (simulated.steps() % every == 0 && simulated.steps() < total) simulated.save();
    }
    return std::chrono::duration<double>(spent).count();
  }

  std::string model_, input_, output_, format_ = "csv", distribution_ = "block";
  std::optional<int64_t> steps_, checkpoint_every_;
  bool resume_ = false, overwrite_ = false, profile_ = false;
};

}  // namespace

SNN_COMMAND(SimulateCommand, "simulate",
            "Run a network with its local rules, on one process or many",
            "snn simulate cuba --steps 10000\n"
            "mpirun -n 3 snn simulate cuba --steps 20000 --resume\n"
            "snn simulate model.nir --input x.npy --output y.npy");

}  // namespace snn::app
