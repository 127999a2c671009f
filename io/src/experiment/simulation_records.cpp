#include "experiment/simulation_records.h"

#include "files/files.h"

namespace snn {
namespace {

namespace fs = std::filesystem;

constexpr std::string_view kMonitorPrefix = "monitor_";
// Exists while the output may be ahead of the checkpoint. Without it, such steps are another run's.
constexpr const char* kRecordingFile = ".snn-recording";

std::string monitor_file(const std::string& path, const std::string& format) {
  std::string name;
  for (const char c : path) name += c == '/' ? "%2F" : c == '%' ? "%25" : std::string(1, c);
  return concat(kMonitorPrefix, name, ".", format);
}

}  // namespace

SimulationRecords::SimulationRecords(Module& network, const SimulationRunOptions& options, Run& run)
    : run_(&run), options_(&options), output_(options.output()) {
  for (const auto& [path, module] : spiking_modules(network)) {
    auto* monitor = dynamic_cast<Monitor*>(module);
    if (monitor) monitors_.emplace_back(run.path() / monitor_file(path, options.format()), monitor);
  }
}

std::vector<fs::path> SimulationRecords::files() const {
  std::vector<fs::path> all;
  for (const auto& monitor : monitors_) all.push_back(monitor.first);
  if (!output_.empty()) all.push_back(output_);
  return all;
}

// The saved files that this run would not go on with.
std::vector<std::string> SimulationRecords::changes() const {
  std::set<std::string> own, found;
  for (const fs::path& file : files()) own.insert(Recorder::name_of(file));
  for (const std::string& name : recorder_.saved_files()) {
    if (own.contains(name)) continue;
    const fs::path in_this_format = fs::path(name).replace_extension(options_->format());
    found.insert(
        name.starts_with(kMonitorPrefix) && own.contains(in_this_format)
            ? concat("--format: was ", name.substr(name.size() - 3), ", now ", options_->format())
            : concat("--output: was ", name, ", now ",
                     output_.empty() ? "unset" : output_.string()));
  }
  return {found.begin(), found.end()};
}

void SimulationRecords::check(const Description& saved, int64_t steps) {
  recorder_ = Recorder(saved);
  run_->write([&](const RunFolder& /*folder*/) {
    refuse_resume(run_->last_checkpoint(), "different output", changes());
    for (const fs::path& file : files()) {
      if (recorder_.knows(file)) recorder_.expect_intact(file);
    }
    if (output_.empty()) return;
    for (const auto& monitor : monitors_) {
      if (monitor.first.filename() != output_.filename()) continue;
      throw Error("--output ", output_.string(),
                  " has the name of a monitor's file; choose another");
    }
    std::error_code absent;
    if (fs::equivalent(output_, options_->input(), absent))
      throw Error("--output ", output_.string(), " is the --input; choose another");
    if (!recorder_.knows(output_) && fs::exists(output_) && !options_->overwrite()) {
      throw Error(output_.string(), " exists",
                  options_->resume() ? ", and this run did not write it; remove it"
                                     : "; replace it with --overwrite",
                  ", or choose another --output");
    }
    if (recorder_.knows(output_) && !fs::exists(run_->path() / kRecordingFile))
      recorder_.expect_unextended(output_);
    expect_replaceable(output_);
    output_lock_ = lock_beside(output_, LockedFile::IfBusy::give_up);
    if (!output_lock_->held())
      throw Error(output_.string(), " is in use by another run; choose another --output");
    if (!recorder_.knows(output_) && steps > 0) {
      warn_once(concat(output_.string(), " will start at step ", steps,
                       ", since the run had no --output before"));
    }
  });
}

void SimulationRecords::start() {
  run_->write([&](const RunFolder& folder) {
    if (!output_.empty()) write_file(folder / kRecordingFile, "");
    for (const fs::path& file : files()) {
      if (recorder_.knows(file)) {
        recorder_.resume(file);
      } else if (run_->has_saved() && file != output_) {
        fs::remove(follow_links(file));  // begun after the save
      }
    }
  });
}

void SimulationRecords::finish() {
  run_->write([](const RunFolder& folder) { fs::remove(folder / kRecordingFile); });
}

// The output is staged until the next save, so that a file of that name is never half a run's.
void SimulationRecords::add_output(const Tensor& output) {
  run_->write([&](RunFolder& folder) {
    if (!recorder_.knows(output_)) recorder_.begin(output_, folder.stage(output_));
    recorder_.append(output_, output);
  });
}

void SimulationRecords::flush_monitors() {
  run_->write([&](RunFolder& folder) {
    for (const auto& [file, monitor] : monitors_) write(folder, file, *monitor);
  });
  for (const auto& monitor : monitors_) monitor.second->clear();
}

void SimulationRecords::write(RunFolder& folder, const fs::path& file, Monitor& monitor) {
  const auto append = [&](const Tensor& rows, const std::string& header) {
    if (!recorder_.knows(file))
      recorder_.begin(file, folder.holds_old_results() ? folder.stage(file) : file);
    recorder_.append(file, rows, header);
  };
  if (const auto* spikes = dynamic_cast<SpikeMonitorImpl*>(&monitor)) {
    const Tensor rows = spikes->spikes();
    if (!raster_.defined()) raster_ = rows.slice(0, 0, 50000).clone();
    return append(rows, "step,sample,neuron");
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
  append(rows, c10::Join(",", columns));
}

}  // namespace snn
