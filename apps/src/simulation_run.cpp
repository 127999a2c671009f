#include "simulation_run.h"

#include "console.h"
#include "files/files.h"
#include "pictures.h"

namespace snn::app {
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

}  // namespace

SimulationRun::SimulationRun(Model model, std::shared_ptr<Communicator> ranks, fs::path folder,
                             std::string format)
    : model_(std::move(model)),
      ranks_(std::move(ranks)),
      folder_(std::move(folder)),
      format_(std::move(format)) {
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

void SimulationRun::save() const { checkpoint_.save(folder_ / "last.pt"); }
void SimulationRun::load() const { checkpoint_.load(folder_ / "last.pt"); }

void SimulationRun::advance(int64_t count, const Tensor& input, const std::string& output_file) {
  Module& network = *model_.network;
  NamedInputs inputs;
  if (input.defined())
    inputs.emplace_back("", input.slice(0, steps_, steps_ + count).to(network.placement().device));
  const auto outputs = network.run(inputs, std::vector<std::string>(output_file.empty() ? 0 : 1),
                                   input.defined() ? std::nullopt : std::optional(count));
  steps_ += count;
  count_spikes();
  ranks_->together([&] {
    if (!output_file.empty() && ranks_->rank() == 0) recorder_.append(output_file, outputs[""]);
    for (const auto& [path, module] : spiking_modules(network)) {
      auto* monitor = dynamic_cast<Monitor*>(module);
      if (monitor && ranks_->rank() == 0) write(path, *monitor);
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

void SimulationRun::report(const RunFolder& folder, const Description& result,
                           const Tensor& input) {
  Module& network = *model_.network;
  Report page("Simulation " + folder_.filename().string());
  page.add_fact("simulated", fixed(static_cast<double>(steps_) * network.dt(), 1) + " ms");
  page.add_fact("spikes", result["spikes"].dump());
  page.add_fact("mean rate", fixed(result["rate_hz"], 2) + " Hz");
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
  if (ranks_->size() > 1 && raster_.defined() && raster_.numel() > 0) {
    const Tensor steps = raster_.select(1, 0) - raster_[0][0], neurons = raster_.select(1, 2);
    page.add_raster("First recorded spikes", "step", {"", numbers_of(steps), numbers_of(neurons)},
                    steps.max().item<double>() + 1, neurons.max().item<int64_t>() + 1);
  }
  add_weights(page, network, {});
  if (ranks_->size() == 1) {
    if (input.defined()) network.reset_state();
    const int64_t shown =
        std::min<int64_t>(steps_, result["simulated_s_per_s"] > 0.05 ? 1000 : 100);
    add_activity(page, network, input.defined() ? input.slice(1, 0, 1) : input, shown);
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
    if (module->part()) ranks_->sum(fresh);
    const auto* counts = fresh.const_data_ptr<int64_t>();
    const auto old = totals_.value(path, std::array<int64_t, 2>{0, 0});
    totals_[path] = {old[0] + counts[0], old[1] + counts[1]};
    spikes += counts[0];
    neuron_steps += counts[1];
  }
  rates_.push_back({steps_, hertz(spikes, neuron_steps), std::time(nullptr)});
  // A long run keeps a thinned record of its rate.
  constexpr size_t kMostRates = 2000;
  for (size_t k = 0, count = rates_.size(); count > kMostRates && k < rates_.size(); ++k)
    rates_.erase(k);
}

void SimulationRun::write(const std::string& path, Monitor& monitor) {
  std::string name;
  for (const char c : path) name += c == '/' ? "%2F" : c == '%' ? "%25" : std::string(1, c);
  const fs::path file = folder_ / concat("monitor_", name, ".", format_);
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

}  // namespace snn::app
