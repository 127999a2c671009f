#include "networks.h"
#include "snn/io/value.h"
#include "workspace.h"

namespace snn::test {
namespace {

TEST(OutOfMemory, TrainingSaysWhatToDoAndKeepsTheLastCheckpoint) {
  const Workspace dir;
  const auto train = [&](int64_t bytes, const std::string& arguments) {
    return shell(concat(
        "cd ", dir.path(), " && ASAN_OPTIONS=$ASAN_OPTIONS:verify_asan_link_order=0 LD_PRELOAD=",
        program("../lib/libstand_in.so"), " STAND_IN_BYTES=", bytes, " ", program("snn"),
        " train tiny.yaml --device standin --threads 1 --set train.epochs=1 ", arguments));
  };
  constexpr int64_t kAmple = 1 << 30, kForWeightsAlone = 16'000;
  ASSERT_EQ(train(kAmple, "--out whole").status, 0);
  ASSERT_EQ(train(kAmple, "--out run --stop-after 3").status, 0);
  const std::string saved = contents(dir / "run/last.pt");

  const Outcome outcome = train(kForWeightsAlone, "--out run --resume");
  EXPECT_EQ(outcome.status, 1);
  for (const char* part : {"standin:0 ran out of memory after 3 batches", "data.batch_size",
                           "Tried to allocate", "run/last.pt is the last good checkpoint"}) {
    EXPECT_THAT(outcome.err, testing::HasSubstr(part));
  }
  EXPECT_TRUE(contents(dir / "run/last.pt") == saved);

  ASSERT_EQ(train(kAmple, "--out run --resume").status, 0);
  const Value resumed = read_value(dir / "run/last.pt").at("state_dict");
  for (const auto& [name, weight] : read_value(dir / "whole/last.pt").at("state_dict").tensors()) {
    EXPECT_TRUE(same(resumed.at(name).tensor(), weight.tensor())) << name;
  }
}

}  // namespace
}  // namespace snn::test
