#include "data/selection.h"

#include <torch/types.h>

#include <set>

#include "support.h"

namespace {

// Samples that hold their own numbers, from `first` on; every third is of class 1.
snn::DatasetPtr numbered(int64_t first, int64_t count) {
  const torch::Tensor numbers = torch::arange(first, first + count);
  return snn::tensor_dataset(numbers.unsqueeze(1), numbers.remainder(3).eq(0).to(at::kLong), false);
}

std::multiset<int> numbers_in(const snn::Dataset& samples, std::optional<int64_t> label = {}) {
  std::multiset<int> numbers;
  for (int64_t i = 0; i < samples.size(); ++i) {
    if (!label || samples.label(i) == label) numbers.insert(samples.get(i).values.item<int>());
  }
  return numbers;
}

TEST(Selection, FoldsTestEverySampleOnceAndNeverTrainOnIt) {
  const auto all = numbers_in(*numbered(0, 60));
  std::multiset<int> tested;
  for (int64_t fold = 0; fold < 5; ++fold) {
    const auto [training, test] = snn::cross_validation(numbered(0, 50), numbered(50, 10), fold, 5);
    auto both = numbers_in(*training);
    both.merge(numbers_in(*test));
    EXPECT_EQ(both, all);
    EXPECT_EQ(numbers_in(*test, 1).size(), 4);
    tested.merge(numbers_in(*test));
  }
  EXPECT_EQ(tested, all);
}

TEST(Selection, ClassesAreChosenByNameAndFewExamplesByTheSeed) {
  const auto all = numbered(0, 60);
  EXPECT_EQ(numbers_in(*snn::of_classes(all, {"1"}, {"x", "y", "1"}), 2), numbers_in(*all, 1));
  EXPECT_EQ(snn::of_classes(all, {"1"}, {"1"})->size(), 20);
  const auto few = [&](uint64_t seed) { return snn::few_of_each_class(all, 25, {seed}); };
  EXPECT_EQ(numbers_in(*few(0), 0).size(), 25);
  EXPECT_EQ(numbers_in(*few(0), 1).size(), 20);
  EXPECT_NE(numbers_in(*few(0)), numbers_in(*few(1)));
}

}  // namespace
