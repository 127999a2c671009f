#include "snn/core/error.h"

#include "support.h"

TEST(Error, SuggestsTheNearestName) {
  EXPECT_EQ(snn::suggest("decya", {"threshold", "decay"}), "; did you mean 'decay'?");
  EXPECT_EQ(snn::suggest("size", {"threshold", "decay"}), "; expected one of: threshold, decay");
}

TEST(Error, AnOptionsPathGrowsOnTheWayOut) {
  const auto inner = [] { throw snn::OptionError({"decay"}, "too large"); };
  EXPECT_ERROR(snn::within("neuron", inner), snn::OptionError, "neuron.decay: too large");
}
