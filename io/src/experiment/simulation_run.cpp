#include "experiment/simulation_run.h"

#include <chrono>

#include "checkpoint/descriptions.h"
#include "checkpoint/shards.h"
#include "experiment/simulation_report.h"
#include "internals.h"
#include "neurons/non_finite.h"
#include "ranges.h"
#include "snn/core/distributed.h"
#include "snn/io/inspect.h"
#include "transfers.h"

namespace snn {
namespace fs = std::filesystem;

namespace {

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

// Cuts the steps into calls of about 50 ms, so that a run soon notices a request to stop. The
// network is exact, so its results do not depend on the cuts. All ranks follow the first one's
// clock.
class Pacer {
 public:
  Pacer(Module& network, const Communicator& ranks) : ranks_(&ranks) {
    for (const auto& [path, module] : spiking_modules(network))
      whole_ |= Internals::needs_whole_sequence(*module);
  }

  // Calls `advance` with at most `most` steps. Returns whether it is time to look up from the work.
  bool run(int64_t most, const std::function<void(int64_t)>& advance) {
    constexpr int64_t kCallMicros = 50'000, kLongest = 1000;
    const int64_t count = whole_ ? most : std::min(most, steps_);
    const auto start = std::chrono::steady_clock::now();
    advance(count);
    const int64_t own = (std::chrono::steady_clock::now() - start) / std::chrono::microseconds(1);
    const int64_t micros = 1 + ranks_->sum(ranks_->rank() == 0 ? own : 0);
    // Threads divide the neurons only in calls of several steps, which is worth some delay.
    const int64_t fitting = count * kCallMicros / micros;
    steps_ = fitting == 0
                 ? 1
                 : std::clamp(fitting, detail::kFewestRangedSteps, std::min(kLongest, 8 * steps_));
    unwatched_ += micros;
    if (unwatched_ < kCallMicros) return false;
    unwatched_ = 0;
    return true;
  }

 private:
  const Communicator* ranks_;
  bool whole_ = false;
  int64_t steps_ = 1, unwatched_ = 0;
};

}  // namespace

SimulationRun::SimulationRun(Model model, const Source& source, const SimulationRunOptions& options,
                             const RunContext& context)
    : model_(ready_to_simulate(std::move(model), context.device)),
      options_(options),
      input_(options.input().empty() ? Tensor() : read_input(options.input())),
      total_steps_(steps_to_run(options, input_, source.steps)),
      warmup_(options.warmup().value_or(source.warmup)),
      config_warmup_(source.warmup),
      wire_(source.wire),
      run_(source.name, options, context),
      identity_(model_, source.seed, input_),
      records_(*model_.network, options, run_) {
  for (const auto& [path, module] : spiking_modules(*model_.network)) {
    const bool fires = module->spiking() || registered_name(typeid(*module)) == "MultiSpikeLIF";
    if (!fires || std::ranges::count(module->declared_state(), "v", &StateEntry::name) == 0)
      continue;
    Internals::counts_on_gpu(*module) = true;
    populations_.push_back({path, module, module->activity()});  // earlier spikes do not count
  }
}

Description SimulationRun::execute() {
  identity_.expect_same_on_all_ranks(run_);
  run_.expect_agreement("--steps", concat(total_steps_));
  run_.expect_agreement("--warmup", concat(warmup_));
  const bool resumed = run_.resume([&](const fs::path& file) {
    load(file);
    return position();
  });
  if (!resumed) records_.check(Description::object(), 0);
  if (wire_) run_.ranks().together(wire_);
  if (!resumed && input_.defined()) model_.network->reset_state();  // an input is a new sample
  run_.ranks().together([&] {
    if (const auto weight = non_finite_weight(*model_.network))
      throw Error("'", *weight, "' is NaN or infinite; give values that float32 can hold");
  });
  run_.start();
  records_.start();
  const int64_t first = steps_;
  const double speed = run_to_end();
  if (!resumed || steps_ > first) save();
  records_.finish();
  if (steps_ < total_steps_) run_.say_saved(position());
  std::vector<SpikeStatistics::Summary> summaries;
  summaries.reserve(populations_.size());
  for (const Population& one : populations_) summaries.push_back(one.statistics->summary());
  if (!summaries.empty() && summaries[0].first_step != measured_from_) {
    warn_once(concat("population_cv_isi and the report's distributions count from step ",
                     summaries[0].first_step,
                     ", since an earlier release saved the steps before it"));
  }
  for (const Population& one : populations_) {
    if (!input_.defined() || steps_ < total_steps_ || one.spikes > 0) continue;
    warn_once(concat("layer '", one.path, "' is silent; check its threshold, the scale of the ",
                     "input, and that the network is meant for steps of ", model_.network->dt(),
                     " ms"));
  }
  Description figures = result(summaries);
  figures["simulated_s_per_s"] = speed;
  figures["ranks"] = run_.ranks().size();
  figures["out"] = run_.path().string();
  if (options_.profile()) figures["profile"] = profile_of(*model_.network);
  write_report(*model_.network, {figures, rates_, summaries, records_.raster(), input_},
               resumed && steps_ == first, run_);
  return figures;
}

void SimulationRun::save() {
  run_.ranks().together([&] {
    if (const auto weight = non_finite_weight(*model_.network)) {
      throw RunError("'", *weight, "' became NaN or infinite by step ", steps_,
                     "; bound it with the rule's w_min and w_max, or lower its rate");
    }
  });
  auto totals = Description::object();
  for (const Population& one : populations_)
    append_entry(totals, json_key(one.path), Description{one.spikes, one.neuron_steps});
  Description progress = {{"steps", steps_},   {"totals", std::move(totals)},
                          {"rates", rates_},   {"measured_from", measured_from_},
                          {"warmup", warmup_}, {"config_warmup", config_warmup_}};
  Value::Dict statistics;
  for (const Population& one : populations_)
    statistics.emplace_back(one.path, one.statistics->save());
  run_.write([&](const RunFolder& /*folder*/) { progress["files"] = records_.save(); });
  const Description identity = identity_.after(steps_);
  const auto skip = [](const Value& /*saved*/) {};
  run_.save(model_.checkpoint()
                .extra(
                    "simulation", [&] { return Value(progress.dump()); }, skip)
                .extra(
                    "spike_statistics", [&] { return Value(statistics); }, skip)
                .extra(
                    "run", [&] { return to_value(identity); }, skip),
            communicator_of(*model_.network) != nullptr);
}

// Nothing changes until all is checked.
void SimulationRun::load(const fs::path& file) {
  Value contents;
  nlohmann::json progress;  // unlike a Description, it finds a key quickly
  run_.ranks().together([&] {
    contents = read_value(file);
    const Description saved = saved_extra(contents, "simulation");
    if (!saved.is_string()) {
      throw FileError(file.string(), ": not the checkpoint of a simulation; choose another --out");
    }
    progress = nlohmann::json::parse(saved.get<std::string>());
    identity_.expect_same_as(contents, file, progress.at("steps"));
    if (progress["steps"] > total_steps_)
      throw Error("the run has ", progress["steps"], " steps already; --steps counts them too");
    // The run keeps its warm-up, unless the flag or a changed config gives one that is not over.
    const int64_t was = progress.value("warmup", int64_t{0});
    if (!options_.warmup() && config_warmup_ == progress.value("config_warmup", int64_t{0}))
      warmup_ = was;
    if (warmup_ != was && progress["steps"] > warmup_)
      refuse_resume(file, "a different warm-up", {concat("warmup: was ", was, ", now ", warmup_)});
  });
  records_.check(progress.at("files"), progress["steps"]);
  const bool partitioned = communicator_of(*model_.network) != nullptr;
  FileStore files;
  model_.checkpoint().restore(partitioned ? contents : merge_shards(contents, file, files), file);
  steps_ = progress["steps"];
  measured_from_ = progress.value("measured_from", int64_t{0});
  rates_ = progress.at("rates");
  std::unordered_map<std::string_view, const Value*> statistics;
  if (const Value* saved = contents.at("extra").find("spike_statistics")) {
    for (const auto& [path, value] : saved->as<Value::Dict>()) statistics[path] = &value;
  }
  for (Population& one : populations_) {
    one.statistics->load(statistics[one.path], steps_);
    std::tie(one.spikes, one.neuron_steps) =
        progress.at("totals").value(json_key(one.path), std::pair<int64_t, int64_t>());
  }
}

double SimulationRun::run_to_end() {
  using Time = std::chrono::steady_clock;
  constexpr int64_t kBlock = 1000;  // steps between counting spikes and flushing monitors
  const int64_t every = options_.checkpoint_every().value_or(total_steps_);
  const auto goes_on = [&] {
    run_.progress({"simulating", "steps", steps_, total_steps_});
    return steps_ < total_steps_ && !run_.stopping();
  };
  Pacer pacer(*model_.network, run_.ranks());
  Time::duration spent{};
  int64_t timed_from = steps_;
  while (goes_on()) {
    if (steps_ == warmup_) {
      end_warmup();
      spent = {};
      timed_from = steps_;
    }
    const auto start = Time::now();
    const int64_t end =
        steps_ + std::min({total_steps_ - steps_, kBlock - steps_ % kBlock, every - steps_ % every,
                           steps_ < warmup_ ? warmup_ - steps_ : kBlock});
    while (steps_ < end) {
      const bool due = pacer.run(end - steps_, [&](int64_t count) { advance(count); });
      if (due && steps_ < end && !goes_on()) break;
    }
    count_spikes();
    records_.flush_monitors();
    spent += Time::now() - start;
    if (steps_ % every == 0 && steps_ < total_steps_) save();
  }
  const double ms = std::chrono::duration<double, std::milli>(spent).count();
  return ms > 0 ? static_cast<double>(steps_ - timed_from) * model_.network->dt() / ms : 0;
}

void SimulationRun::end_warmup() {
  measured_from_ = steps_;
  for (Population& one : populations_) {
    one.spikes = one.neuron_steps = 0;
    one.statistics->restart();
  }
}

// NaN stays, so it is enough to look after each call. The population that had it first is named.
void SimulationRun::expect_finite_state() const {
  std::optional<std::pair<int64_t, std::string>> first;
  for (const auto& [path, module] : spiking_modules(*model_.network)) {
    const auto* cells = module->as<NeuronImpl>();
    const auto found = cells ? detail::NonFinite::in(*cells) : std::nullopt;
    if (!found) continue;
    // Its clock may have run before this simulation.
    const int64_t step =
        steps_ + found->step.value_or(cells->clock().step - 1) - cells->clock().step;
    if (first && first->first <= step) continue;
    first = {step, concat("'", found->variable, "' of the population '", path, "' became NaN or ",
                          "infinite ", found->step ? "in" : "by", " step ", step)};
  }
  if (first) throw RunError(first->second, "; make dt shorter, or its input weaker");
}

void SimulationRun::advance(int64_t count) {
  Module& network = *model_.network;
  const bool keeps_output = !options_.output().empty();
  NamedInputs inputs;
  if (input_.defined())
    inputs.emplace_back(
        "", upload(input_.slice(0, steps_, steps_ + count), network.placement().device));
  const auto outputs = network.run(inputs, std::vector<std::string>(keeps_output ? 1 : 0),
                                   input_.defined() ? std::nullopt : std::optional(count));
  wait_for(network.placement().device);  // the next call's length follows this one's time
  steps_ += count;
  for (const Population& one : populations_) one.statistics->fetch();
  run_.ranks().together([&] { expect_finite_state(); });
  if (keeps_output) records_.add_output(outputs[""]);
}

void SimulationRun::count_spikes() {
  std::vector<int64_t> fresh;  // spikes and neuron steps of each population
  for (Population& one : populations_) {
    const auto now = one.module->activity(), before = std::exchange(one.counted, now);
    const int64_t share = one.module->part() || run_.ranks().rank() == 0 ? 1 : 0;
    fresh.push_back(share * (now.spikes - before.spikes));
    fresh.push_back(share * (now.neuron_steps - before.neuron_steps));
  }
  run_.ranks().sum(at::from_blob(fresh.data(), {std::ssize(fresh)}, at::kLong));
  int64_t spikes = 0, neuron_steps = 0;
  for (size_t k = 0; k < populations_.size(); ++k) {
    populations_[k].spikes += fresh[2 * k];
    populations_[k].neuron_steps += fresh[2 * k + 1];
    spikes += fresh[2 * k];
    neuron_steps += fresh[2 * k + 1];
  }
  rates_.push_back({steps_, hertz(spikes, neuron_steps), std::time(nullptr)});
  // To bound the record of a long run, every other row is dropped when it is full.
  constexpr size_t kMostRates = 2000;
  for (size_t k = 0, count = rates_.size(); count > kMostRates && k < rates_.size(); ++k)
    rates_.erase(k);
}

Description SimulationRun::result(const std::vector<SpikeStatistics::Summary>& summaries) const {
  int64_t spikes = 0, neuron_steps = 0;
  auto rates = Description::object(), cvs = Description::object();
  for (auto summary = summaries.begin(); const Population& one : populations_) {
    append_entry(cvs, one.path, encode((summary++)->cv_isi));
    spikes += one.spikes;
    neuron_steps += one.neuron_steps;
    append_entry(rates, one.path, hertz(one.spikes, one.neuron_steps));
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
          {"population_rates_hz", std::move(rates)},
          {"population_cv_isi", std::move(cvs)},
          {"measured_from_step", measured_from_}};
}

double SimulationRun::hertz(int64_t spikes, int64_t neuron_steps) const {
  return neuron_steps ? 1000 * static_cast<double>(spikes) / static_cast<double>(neuron_steps) /
                            model_.network->dt()
                      : 0;
}

}  // namespace snn
