// Every release must open the checkpoints of format version 1, and continue them as the first did.
#include "networks.h"
#include "stored_checkpoints.h"

namespace snn::test {
namespace {

TEST(Format, EveryRegisteredTypeIsInAStoredCheckpoint) {
  for (const auto& [kind, type] : types_without_checkpoint()) {
    ADD_FAILURE() << "no checkpoint in tests/data/format_1 has the " << kind << " " << type
                  << "; docs/checkpoints.md says how to add one";
  }
}

TEST(Format, StoredCheckpointsGiveTheirRecordedOutputs) {
  for (const auto& file : stored_checkpoints()) {
    SCOPED_TRACE(file.filename());
#ifndef SNN_WITH_HDF5
    if (file.stem() == "train_shd") continue;
#endif
    const auto check = [&] {
      const Value expected = read_value(outputs_of(file));
      EXPECT_EQ(differences(carry_on(file, expected.at("input").tensor()), expected, 1e-4), "");
    };
    const bool in_process = training_config(read_value(file)).is_null();
    EXPECT_NO_THROW(in_process ? on_every_target(check) : check());
  }
}

}  // namespace
}  // namespace snn::test
