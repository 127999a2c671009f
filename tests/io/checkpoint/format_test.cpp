// Every release must open the checkpoints of format version 1, and continue them as the first did.
#include "checkpoint/descriptions.h"
#include "networks.h"
#include "stored_checkpoints.h"

namespace snn::test {
namespace {

TEST(Format, EveryRegisteredTypeIsInAStoredCheckpoint) {
  for (const auto& [kind, type] : types_without_checkpoint()) {
    ADD_FAILURE() << "no stored checkpoint has the " << kind << " " << type
                  << "; docs/checkpoints.md says how to add one";
  }
}

TEST(Format, StoredCheckpointsGiveTheirRecordedOutputs) {
  for (const auto& file : stored_checkpoints()) {
    SCOPED_TRACE(file.filename());
#ifndef SNN_WITH_HDF5
    if (file.stem() == "train_shd") continue;
#endif
#ifndef SNN_WITH_AUDIO
    if (file.stem() == "train_audio_folder") continue;
#endif
    const auto check = [&] {
      const Value expected = read_value(outputs_of(file));
      EXPECT_EQ(differences(carry_on(file, expected.at("input").tensor()), expected, 1e-4), "");
    };
    const bool in_process = training_config(read_value(file)).is_null();
    EXPECT_NO_THROW(in_process ? on_every_target(check) : check());
  }
}

TEST(Format, AnOptionThatAFileLacksHadItsDefault) {
  const auto file = fixture("format_1/module_FcLif.pt");
  Description layer = to_description(read_value(file).at("network"));
  ASSERT_FALSE(layer.contains("norm_momentum"));
  EXPECT_NO_THROW(load_checkpoint(file, *module_types().create(layer)));
  layer["norm_momentum"] = 0.5;
  EXPECT_ERROR(load_checkpoint(file, *module_types().create(layer)), FileError,
               "norm_momentum: was 0.1, now 0.5");
}

// The first release took infinite options, and saved no key "setup".
TEST(Format, AnInfiniteOptionAndAnUnsavedDtStillLoad) {
  const auto cells = build(R"({"type": "LIF", "shape": 2, "threshold": 1e30})");
  set_dt(*cells, 0.5);
  cells->run(torch::ones({3, 1, 2}));
  Value::Dict stored = Checkpoint(*cells).contents().as<Value::Dict>();
  std::erase_if(stored, [](const auto& item) { return item.first == "setup"; });
  Description network = cells->describe();
  network["threshold"] = INFINITY;
  network.erase("dt");
  std::ranges::find(stored, "network", &Value::Dict::value_type::first)->second = to_value(network);
  const TempDir dir;
  write_value(dir / "old.pt", stored);

  const auto loaded = load_checkpoint(dir / "old.pt").network;
  EXPECT_EQ(state_hash(state_entries(*loaded)), state_hash(state_entries(*cells)));
  EXPECT_FALSE(loaded->run(torch::full({3, 1, 2}, 1e35)).any().item<bool>());
  set_dt(*loaded, 0.5);
  EXPECT_NO_THROW(load_checkpoint(dir / "old.pt", loaded));
}

}  // namespace
}  // namespace snn::test
