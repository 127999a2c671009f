#include "experiment/simulation_run.h"

#include <chrono>

#include "files/files.h"
#include "files/text.h"
#include "report/pictures.h"
#include "snn/io/inspect.h"

namespace snn {
namespace fs = std::filesystem;

namespace {

// The neurons that fire by their own dynamics, unlike inputs and stimuli.
std::vector<std::pair<std::string, Module*>> spiking_populations(Module& network) {
  auto modules = spiking_modules(network);
  std::erase_if(modules, [](const auto& item) {
    return !item.second->spiking() ||
           std::ranges::count(item.second->declared_state(), "v", &StateEntry::name) == 0;
  });
  return modules;
}

Tensor read_input(const std::string& path) {
  const Value file = read_value(path);
  Tensor input = file.is_tensor() ? file.tensor() : Tensor();
  if (!input.defined() || input.dim() < 3 || input.numel() == 0 || input.is_complex()) {
    throw FileError(path, ": expected one array [T, B, ...], got ",
                    input.defined() ? concat(input.sizes()) : file.kind());
  }
  if (!input.isfinite().all().item<bool>()) throw FileError(path, " holds NaN or infinity");
  return input;
}

int64_t steps_to_run(const SimulationRunOptions& options, const Tensor& input,
                     std::optional<int64_t> default_steps) {
  const auto total = options.steps()   ? options.steps()
                     : input.defined() ? input.size(0)
                                       : default_steps;
  if (!total) throw Error("say how long to simulate: give --steps, or 'steps' in the config");
  if (input.defined() && *total > input.size(0)) {
    throw Error("--steps is ", *total, ", but ", options.input(), " has only ", input.size(0));
  }
  return *total;
}

Model ready_to_simulate(Model model, torch::Device device) {
  model.network->to(device);
  // Norms and dropout act as in a test, unless a local rule needs training mode to learn.
  if (model.rules.empty()) model.network->eval();
  return model;
}

}  // namespace

SimulationRun::SimulationRun(Model model, const std::string& name,
                             std::optional<int64_t> default_steps,
                             const SimulationRunOptions& options, const RunContext& context)
    : model_(ready_to_simulate(std::move(model), context.device)),
      options_(options),
      input_(options.input().empty() ? Tensor() : read_input(options.input())),
      total_steps_(steps_to_run(options, input_, default_steps)),
      run_(name, options, context) {
  if (input_.defined()) model_.network->reset_state();  // an input is a new sample
  // Spikes from before this run do not count.
  for (const auto& [path, module] : spiking_populations(*model_.network)) {
    counted_[path] = module->activity();
  }
  checkpoint_.extra(
      "simulation",
      [this] {
        return Value(Description{{"steps", steps_},
                                 {"totals", totals_},
                                 {"rates", rates_},
                                 {"files", recorder_.lengths()}}
                         .dump());
      },
      [this](const Value& saved) {
        const auto progress = Description::parse(saved.as<std::string>());
        steps_ = progress.at("steps");
        totals_ = progress.at("totals");
        rates_ = progress.at("rates");
        recorder_ = Recorder(progress.at("files"));
      });
}

Description SimulationRun::execute() {
  run_.ranks().together([&] {
    if (fs::exists(options_.output()) && !options_.resume() && !options_.overwrite()) {
      throw Error(options_.output(),
                  " exists; replace it with --overwrite, or choose another --output");
    }
  });
  run_.resume([&](const fs::path& file) {
    checkpoint_.load(file);
    return position();
  });
  if (steps_ > total_steps_) {
    throw Error("the run has ", steps_, " steps already; --steps counts them too");
  }
  const int64_t first = steps_;
  const double seconds = run_to_end();
  save();
  if (steps_ < total_steps_) run_.say_saved(position());
  Description figures = result();
  const double simulated_ms = static_cast<double>(steps_ - first) * model_.network->dt();
  figures["simulated_s_per_s"] = seconds > 0 ? simulated_ms / 1000 / seconds : 0;
  figures["ranks"] = run_.ranks().size();
  figures["out"] = run_.path().string();
  if (options_.profile()) figures["profile"] = profile_of(*model_.network);
  run_.write([&](const RunFolder& folder) { report(folder, figures); });
  return figures;
}

double SimulationRun::run_to_end() {
  using Time = std::chrono::steady_clock;
  constexpr int64_t kBlock = 1000;  // steps between flushing monitors and polling should_stop
  const int64_t every = options_.checkpoint_every().value_or(total_steps_);
  const auto show_progress = [&] { run_.progress({"simulating", "steps", steps_, total_steps_}); };
  Time::duration spent{};
  show_progress();
  while (steps_ < total_steps_ && !run_.stopping()) {
    const auto start = Time::now();
    advance(std::min({total_steps_ - steps_, kBlock - steps_ % kBlock, every - steps_ % every}));
    spent += Time::now() - start;
    show_progress();
    if (steps_ % every == 0 && steps_ < total_steps_) save();
  }
  return std::chrono::duration<double>(spent).count();
}

void SimulationRun::advance(int64_t count) {
  Module& network = *model_.network;
  const std::string& output_file = options_.output();
  NamedInputs inputs;
  if (input_.defined())
    inputs.emplace_back("", input_.slice(0, steps_, steps_ + count).to(network.placement().device));
  const auto outputs = network.run(inputs, std::vector<std::string>(output_file.empty() ? 0 : 1),
                                   input_.defined() ? std::nullopt : std::optional(count));
  steps_ += count;
  count_spikes();
  run_.ranks().together([&] {
    if (!output_file.empty() && run_.ranks().rank() == 0)
      recorder_.append(output_file, outputs[""]);
    for (const auto& [path, module] : spiking_modules(network)) {
      auto* monitor = dynamic_cast<Monitor*>(module);
      if (monitor && run_.ranks().rank() == 0) write(path, *monitor);
      if (monitor) monitor->clear();
    }
  });
}

Description SimulationRun::result() const {
  int64_t spikes = 0, neuron_steps = 0;
  auto populations = Description::object();
  for (const auto& item : totals_.items()) {
    spikes += item.value()[0].get<int64_t>();
    neuron_steps += item.value()[1].get<int64_t>();
    populations[item.key()] = hertz(item.value()[0], item.value()[1]);
  }
  auto entries = state_entries(*model_.network);
  for (size_t k = 0; k < model_.rules.size(); ++k) {
    for (StateEntry entry : model_.rules[k]->declared_state()) {
      entry.name = concat("rule ", k, ": ", entry.name);
      entries.push_back(std::move(entry));
    }
  }
  return {{"steps", steps_},
          {"spikes", spikes},
          {"rate_hz", hertz(spikes, neuron_steps)},
          {"state_hash", state_hash(entries)},
          {"population_rates_hz", populations}};
}

void SimulationRun::report(const RunFolder& folder, const Description& result) {
  Module& network = *model_.network;
  Report page("Simulation " + run_.path().filename().string());
  page.add_fact("simulated", fixed_point(static_cast<double>(steps_) * network.dt(), 1) + " ms");
  page.add_fact("spikes", result["spikes"].dump());
  page.add_fact("mean rate", fixed_point(result["rate_hz"], 2) + " Hz");
  std::vector<std::pair<std::string, double>> bars;
  for (const auto& item : result["population_rates_hz"].items())
    bars.emplace_back(item.key(), item.value());
  page.add_bars("Rate of each population", bars, " Hz");
  Report::Series rate{"mean rate, Hz"};
  std::vector<LoggedScalar> scalars;
  for (const Description& point : rates_) {
    rate.x.push_back(point[0].get<double>() * network.dt());
    rate.y.push_back(point[1]);
    scalars.push_back({"rate_hz", point[0], point[2], point[1]});
  }
  if (rates_.size() > 1) page.add_lines("Rate", "ms", {rate});
  if (run_.ranks().size() > 1 && raster_.defined() && raster_.numel() > 0) {
    const Tensor steps = raster_.select(1, 0) - raster_[0][0], neurons = raster_.select(1, 2);
    page.add_raster("First recorded spikes", "step", {"", numbers_of(steps), numbers_of(neurons)},
                    steps.max().item<double>() + 1, neurons.max().item<int64_t>() + 1);
  }
  add_weights(page, network, {});
  if (run_.ranks().size() == 1) {
    if (input_.defined()) network.reset_state();
    const int64_t shown =
        std::min<int64_t>(steps_, result["simulated_s_per_s"] > 0.05 ? 1000 : 100);
    add_activity(page, network, input_.defined() ? input_.slice(1, 0, 1) : input_, shown);
  }
  write_file(folder / "report.html", page.html());
  folder.write_scalars(scalars);
}

double SimulationRun::hertz(int64_t spikes, int64_t neuron_steps) const {
  return neuron_steps ? 1000 * static_cast<double>(spikes) / static_cast<double>(neuron_steps) /
                            model_.network->dt()
                      : 0;
}

void SimulationRun::count_spikes() {
  int64_t spikes = 0, neuron_steps = 0;
  for (const auto& [path, module] : spiking_populations(*model_.network)) {
    const auto now = module->activity(), before = std::exchange(counted_[path], now);
    const Tensor fresh =
        at::tensor({now.spikes - before.spikes, now.neuron_steps - before.neuron_steps}, at::kLong);
    if (module->part()) run_.ranks().sum(fresh);
    const auto* counts = fresh.const_data_ptr<int64_t>();
    const auto old = totals_.value(path, std::array<int64_t, 2>{0, 0});
    totals_[path] = {old[0] + counts[0], old[1] + counts[1]};
    spikes += counts[0];
    neuron_steps += counts[1];
  }
  rates_.push_back({steps_, hertz(spikes, neuron_steps), std::time(nullptr)});
  // To bound the record of a long run, every other row is dropped when it is full.
  constexpr size_t kMostRates = 2000;
  for (size_t k = 0, count = rates_.size(); count > kMostRates && k < rates_.size(); ++k)
    rates_.erase(k);
}

void SimulationRun::write(const std::string& path, Monitor& monitor) {
  std::string name;
  for (const char c : path) name += c == '/' ? "%2F" : c == '%' ? "%25" : std::string(1, c);
  const fs::path file = run_.path() / concat("monitor_", name, ".", options_.format());
  if (const auto* spikes = dynamic_cast<SpikeMonitorImpl*>(&monitor)) {
    const Tensor rows = spikes->spikes();
    if (!raster_.defined()) raster_ = rows.slice(0, 0, 50000).clone();
    return recorder_.append(file, rows, "step,sample,neuron");
  }
  const auto* state = dynamic_cast<StateMonitorImpl*>(&monitor);
  const auto* rate = dynamic_cast<RateMonitorImpl*>(&monitor);
  const Tensor rows = state ? state->values() : rate ? rate->rates() : Tensor();
  if (!rows.defined() || rows.numel() == 0) return;
  std::vector<std::string> columns;
  for (int64_t k = 0; k < rows[0].numel(); ++k) {
    columns.push_back(state ? concat("sample", k / rows.size(2), "_column", k % rows.size(2))
                            : concat("sample", k, "_hz"));
  }
  recorder_.append(file, rows, c10::Join(",", columns));
}

}  // namespace snn
