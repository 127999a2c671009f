#include "experiment/training_identity.h"

#include "checkpoint/descriptions.h"
#include "experiment/class_names.h"
#include "files/files.h"
#include "snn/io/experiment.h"
#include "snn/io/printing.h"
#include "tensors/assignment.h"

namespace snn {
namespace {

namespace fs = std::filesystem;

constexpr const char* kListingFile = ".snn-data";

std::string stored_listing(const fs::path& folder) {
  const fs::path file = folder / kListingFile;
  return fs::exists(file) ? std::string(FileStore().open(file).view()) : "";
}

Description data_path_of(const Description& config) {
  const Description data = config.value("data", Description());
  return data.is_object() ? data.value("path", Description()) : Description();
}

// Without what may change: the number of epochs and, if `data_may_move`, the place of the data.
Description comparable(Description config, bool data_may_move) {
  config["train"]["epochs"] = nullptr;
  if (data_may_move) config["data"]["path"] = nullptr;
  return config;
}

}  // namespace

Config version_to_resume(const std::vector<Config>& versions, const TrainingRunOptions& options) {
  if (versions.empty()) throw Error("there is no version of the config to choose; give one");
  const fs::path file =
      RunFolder::to_resume(options.out(), versions[0].source().stem()) / "last.pt";
  if (versions.size() == 1 || !options.resume() || !fs::exists(file)) return versions[0];
  const Description begun = saved_extra(read_value(file), "config");
  const auto found = std::ranges::find_if(versions, [&](const Config& version) {
    Description tree = version.tree();
    tree["seed"] = begun.is_object() ? begun.value("seed", Description()) : Description();
    return begun.is_object() &&
           differences(comparable(begun, true), comparable(tree, true)).empty();
  });
  return found == versions.end() ? versions[0] : *found;
}

TrainingIdentity::TrainingIdentity(ExperimentSetup& setup, const fs::path& folder)
    : folder_(folder),
      config_(setup.portable_config()),
      classes_(setup.classes()),
      fitted_(setup.fitted()),
      listing_(setup.data().listing()),
      run_({{"data", DataListing::digest_of(listing_.text())}}) {
  if (const Description path = data_path_of(config_); path.is_string())
    run_["data_path"] = fs::proximate(path.get<std::string>(), folder).string();
  if (!setup.original) return;
  // A first model in the run's own folder is replaced by the run.
  const bool replaced = fs::equivalent(folder_of(setup.original->file()), folder);
  run_["from"] = replaced ? "" : state_hash(weight_entries(*setup.original->network()));
}

Checkpoint TrainingIdentity::recorded_in(Checkpoint state) const {
  const auto add = [&](const char* name, const Description& content) {
    state.extra(
        name, [content] { return to_value(content); }, [](const Value& /*saved*/) {});
  };
  add("config", config_);
  add("classes", classes_);
  add("run", run_);
  if (!fitted_.empty()) add("fitted", fitted_);
  return state;
}

void TrainingIdentity::stage_listing(RunFolder& folder) const {
  const std::string text = listing_.text();
  if (text != stored_listing(folder_)) write_file(folder.stage(folder / kListingFile), text);
}

void TrainingIdentity::expect_same_on_all_ranks(const Run& run) const {
  Description config = config_;
  config["data"]["path"] = nullptr;
  run.expect_agreement("config", concat(checksum(json_text(config))));
  run.expect_agreement("data", run_["data"]);
  run.expect_agreement("--from model", run_.value("from", ""));
}

void TrainingIdentity::expect_same_as(const Value& contents, const fs::path& file) const {
  const Description config = saved_extra(contents, "config"), run = saved_extra(contents, "run");
  if (!config.is_object()) {
    throw FileError(file.string(), ": not the checkpoint of a training run; choose another --out");
  }
  // Without a digest, only its absence from the old place suggests that the data has moved.
  const Description old_path = data_path_of(config);
  std::error_code unreachable;
  const bool data_may_move =
      run.contains("data") ||
      (old_path.is_string() && !fs::exists(old_path.get<std::string>(), unreachable));
  refuse_resume(file, "a different config",
                differences(comparable(config, data_may_move), comparable(config_, data_may_move)));
  std::vector<std::string> classes;
  decode(saved_extra(contents, "classes"), classes);
  refuse_resume(file, "different classes", class_changes(classes, classes_));
  if (!run.contains("data")) return;
  refuse_resume(file, "different data", data_changes(run["data"]));
  if (run.value("from", Description()) == run_.value("from", Description())) return;
  refuse_resume(file, "a different start",
                {!run.contains("from")    ? "it was begun by snn train"
                 : !run_.contains("from") ? "it was begun by snn finetune"
                                          : "the model of --from has other weights"});
}

std::vector<std::string> TrainingIdentity::data_changes(const Description& saved_digest) const {
  if (saved_digest == run_["data"]) return {};
  const std::string earlier = stored_listing(folder_);
  if (saved_digest == DataListing::digest_of(earlier)) return listing_.changes_since(earlier);
  return {"its files or their labels have changed"};
}

}  // namespace snn
