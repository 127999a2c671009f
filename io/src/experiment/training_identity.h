#pragma once

#include "experiment/experiment_setup.h"

namespace snn {

/// What makes a training run the same run: its config, its classes, its data and, in fine-tuning,
/// the model that it began with. Checkpoints record it, and a resume must match it.
class TrainingIdentity {
 public:
  TrainingIdentity(ExperimentSetup& setup, const std::filesystem::path& folder);

  /// `state`, with the identity under `extra`.
  Checkpoint recorded_in(Checkpoint state) const;
  /// Stages the listing of the data's files, unless the folder has it. It stays out of checkpoints,
  /// which are passed on, and serves only to name what has changed.
  void stage_listing(RunFolder& folder) const;

  void expect_same_on_all_ranks(const Run& run) const;
  /// Throws unless the checkpoint `file`, with these `contents`, is of this run.
  void expect_same_as(const Value& contents, const std::filesystem::path& file) const;

 private:
  std::vector<std::string> data_changes(const Description& saved_digest) const;

  std::filesystem::path folder_;
  Description config_;
  std::vector<std::string> classes_;
  Description fitted_;  // follows from the rest
  DataListing listing_;
  Description run_;  // digests of the data and of the first model, and the way to the data
};

}  // namespace snn
