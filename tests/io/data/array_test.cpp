// Data sets in arrays, and CIFAR's records.
#include "io/data/own_data.h"
#include "snn/io/loader.h"

namespace snn::test {
namespace {

using testing::ElementsAre;

struct ArraySets : testing::Test {
  DatasetPtr of(const std::map<std::string, Tensor>& arrays,
                const std::string& options = "") const {
    write_arrays(dir / "set.safetensors", arrays);
    return open_data(dir / "set.safetensors",
                     concat(R"({"type": "Arrays", "test_fraction": 0)", options, "}"));
  }

  TempDir dir;
  const Tensor labels = torch::arange(6) % 2;
};

TEST_F(ArraySets, EveryFormatAndUsualNameGivesTheSame) {
  for (const std::string name :
       {"keras.npz", "all.safetensors", "one_hot.pt", "loose", "groups.h5"}) {
#ifndef SNN_WITH_HDF5
    if (name == "groups.h5") continue;
#endif
    SCOPED_TRACE(name);
    const auto path = fixture("own_data/arrays/" + name);
    const auto test = open_data(path, R"({"type": "Arrays"})", Split::test);
    EXPECT_TRUE(same(all_values(*test), torch::tensor({6, -6, 1, 7, -7, 1}).view({2, 3})));
    EXPECT_THAT(class_of_each(*test), ElementsAre("0", "1"));
    EXPECT_EQ(open_data(path, R"({"type": "Arrays"})")->size(), 6);
  }
}

TEST_F(ArraySets, AxesAreFoundOrStated) {
  const Tensor pictures = torch::rand({6, 9, 8, 3}), signals = torch::rand({6, 3, 50});
  EXPECT_TRUE(
      same(all_values(*of({{"images", pictures}, {"y", labels}})), pictures.permute({0, 3, 1, 2})));
  const auto sequences = of({{"x", signals}, {"y", labels}});
  EXPECT_TRUE(sequences->get(0).timed);
  EXPECT_TRUE(same(all_values(*sequences), signals.transpose(1, 2)));
  EXPECT_TRUE(same(all_values(*of({{"x", signals}, {"y", labels}}, R"(, "layout": "hw")")),
                   signals.unsqueeze(1)));
  EXPECT_ERROR(of({{"x", signals}, {"y", labels}}, R"(, "layout": "c")")->get(0), FileError,
               "does not fit the layout");
}

TEST_F(ArraySets, StepsHaveTheirLabelsMasksAndLengths) {
  Tensor y = 10 * (torch::arange(6 * 20).view({6, 20}) % 3), mask = torch::ones({6, 20});
  y[1][2] = -100;
  mask[1][4] = 0;
  const auto data = of({{"x", torch::rand({6, 20, 2})},
                        {"y", y},
                        {"mask", mask},
                        {"lengths", torch::tensor({20, 6, 9, 9, 9, 9})}});
  EXPECT_TRUE(data->task().per_step);
  EXPECT_THAT(data->classes(), ElementsAre("0", "10", "20"));
  const Sample second = data->get(1);
  EXPECT_TRUE(same(second.mask, torch::tensor({1, 1, 0, 1, 0, 1})));
  EXPECT_TRUE(same(second.step_targets.masked_select(second.mask), torch::tensor({2, 0, 2, 1})));

  const Batch batch = Loader(data, {}, LoaderOptions().batch_size(2)).next().value();
  EXPECT_TRUE(batch.per_step);
  EXPECT_TRUE(same(batch.lengths, torch::tensor({20, 6})));
  EXPECT_TRUE(same(batch.input.select(1, 1), torch::cat({second.values, torch::zeros({14, 2})})));
}

TEST_F(ArraySets, NumbersAreTargets) {
  const Tensor y = torch::randn({6, 2});
  const auto data = of({{"x", torch::rand({6, 4})}, {"y", y}});
  EXPECT_THAT(data->task().outputs, ElementsAre("y0", "y1"));
  EXPECT_TRUE(same(data->get(3).target, y[3]));
}

TEST_F(ArraySets, AFaultIsNamedWithItsRow) {
  const Tensor x = torch::rand({6, 4});
  Tensor holed = x.clone();
  holed[4][2] = NAN;
  EXPECT_ERROR(of({{"x", x}, {"y", labels.slice(0, 1)}}), FileError, "has 6 samples, but");
  EXPECT_ERROR(all_values(*of({{"x", holed}, {"y", labels}})), FileError, "row 4: value 2 is NaN");
  EXPECT_ERROR(of({{"x", x}, {"y", holed}}), FileError, "row 4: the target is NaN");
  EXPECT_ERROR(of({{"a", x}, {"b", labels}}), FileError, "name them under 'inputs' and 'target'");
  EXPECT_EQ(of({{"a", x}, {"b", labels}}, R"(, "inputs": "a", "target": "b")")->size(), 6);
  EXPECT_ERROR(of({{"x_train", x}, {"y_train", labels}, {"x_test", x}, {"y_test", labels + 1}}),
               FileError, "row 1: its class '2' is in the test data");
}

TEST(Cifar, RecordsAreImagesWithNamedClasses) {
  const TempDir dir;
  std::string records;
  for (int k = 0; k < 2 * 3073; ++k) records += static_cast<char>(k % 3073 ? k % 251 : k / 3073);
  dir.write("data_batch_1.bin", records);
  dir.write("test_batch.bin", records.substr(3073));
  dir.write("batches.meta.txt", "ship\r\ncat\r\n\r\n");
  const auto test = open_data(dir.path(), R"({"type": "CIFAR"})", Split::test);
  EXPECT_THAT(class_of_each(*test), ElementsAre("cat"));
  EXPECT_TRUE(close(test->get(0).values.flatten() * 255, torch::arange(3074, 6146) % 251, 1e-4));
  dir.write("test_batch.bin", records.substr(5));
  EXPECT_ERROR(open_data(dir.path(), R"({"type": "CIFAR"})"), FileError, "is it cut off?");
}

}  // namespace
}  // namespace snn::test
