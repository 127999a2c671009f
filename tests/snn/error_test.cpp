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

TEST(Warning, EachMessageReachesTheHandlerOnce) {
  const snn::test::Warnings warnings;
  for (const char* message : {"one", "two", "one"}) snn::warn_once(message);
  EXPECT_EQ(warnings.text(), "one\ntwo\n");
}

TEST(Warning, AHandlerThatThrowsRefusesEveryTime) {
  const auto previous =
      snn::set_warning_handler([](const std::string& message) { throw snn::Error(message); });
  for (int k = 0; k < 2; ++k) EXPECT_ERROR(snn::warn_once("strict"), snn::Error, "strict");
  snn::set_warning_handler(previous);
}
