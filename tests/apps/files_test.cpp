#include <torch/types.h>

#include "snn/io/network_files.h"
#include "snn/io/value.h"
#include "support.h"

namespace snn {
namespace {

using namespace std::string_literals;

Description snn_json(const std::string& arguments) {
  const auto outcome = test::run_snn(arguments + " --json");
  EXPECT_EQ(outcome.status, 0) << outcome.err;
  return Description::parse(outcome.out);
}

void expect_refusal(const std::string& arguments, const std::string& cause) {
  const auto outcome = test::run_snn(arguments);
  EXPECT_EQ(outcome.status, 2) << arguments;
  EXPECT_THAT(outcome.err, testing::HasSubstr(cause));
}

TEST(Inspect, AgreesWithPython) {
  const auto files =
      Description::parse(test::contents(test::fixture("tensor_files/expected.json")));
  for (const char* name : {"dtypes.pt", "sparse.pt", "views_legacy.pt", "protocol5.pt"}) {
    const Description tensors =
        snn_json(concat("inspect ", test::fixture("tensor_files/"s + name)))["tensors"];
    EXPECT_EQ(tensors.size(), files[name].size());
    for (const auto& item : files[name].items()) {
      const Description& seen = tensors.at(item.key());
      const Description& sum = seen["sum"];
      EXPECT_EQ(seen["shape"], item.value()["shape"]);
      EXPECT_EQ(seen["dtype"], item.value()["dtype"]);
      EXPECT_NEAR(sum.is_array() ? sum[0].get<double>() + sum[1].get<double>() : sum.get<double>(),
                  item.value()["sum"], 1e-5)
          << name << " " << item.key();
    }
  }
}

TEST(Convert, ANetworkPassesThroughEveryFormat) {
  const test::TempDir dir;
  const auto source = test::fixture("spaic/json_separate");
  const Tensor input = (torch::rand({30, 2, 6}) < 0.5).to(torch::kFloat);
  const Tensor counts = network_load(source).network->run(input);
  std::filesystem::path from = source;
  for (const auto& [name, flags] : {std::pair{"a.pt", ""},
                                    {"b.yml", " --weights combined"},
                                    {"c", " --dialect spaic"},
                                    {"d.json", ""}}) {
    snn_json(concat("convert ", from, " ", dir / name, flags));
    from = dir / name;
    EXPECT_TRUE(load_model(from).network->run(input).equal(counts)) << name;
  }
  EXPECT_EQ(snn_json(concat("inspect ", from))["parameters"], 48);
  snn_json(concat("convert ", dir / "a.pt", " ", dir / "w.safetensors"));
  EXPECT_EQ(read_value(dir / "w.safetensors").tensors().size(), 3);
  expect_refusal(concat("convert ", from, " ", dir / "a.pt"), "--force");
  expect_refusal(concat("convert ", from, " ", dir / "x.onnx"), "unknown format");
}

TEST(Convert, NeverReplacesWeightsOrIgnoresAFlag) {
  const test::TempDir dir;
  const auto convert = concat("convert ", test::fixture("spaic/json_separate"), " ");
  snn_json(concat(convert, dir / "net/net.json"));
  expect_refusal(concat(convert, dir / "net/net.yml"), "parameters exists");
  expect_refusal(concat(convert, dir / "a.pt", " --dialect spaic"), "for a network file");
  expect_refusal(concat(convert, dir / "a.pt", " --set dt=1"), "only nir.dt");
}

TEST(Inspect, ShowsImagesAndNamesWhatItCannotRead) {
  const test::TempDir dir;
  const auto png = snn_json(concat("inspect ", test::fixture("datasets/grey.png")));
  EXPECT_EQ(png["tensors"]["image"]["sum"], 306);
  expect_refusal(concat("inspect ", dir.write("config.yaml", "seed: 1")), "none of those");
  const auto spaic = dir.write("net.json", R"({"net": [{"monitor": [{}]}]})");
  expect_refusal(concat("inspect ", spaic), "monitor: expected entries");
}

TEST(Inspect, TellsEventsFromWeightsInABinFile) {
  const test::TempDir dir;
  for (const auto& events : {"\x80\5\0\0\1\2\3\0\0\2"s, "\1\1\0\0\0\0\0\0{\1"s}) {
    EXPECT_EQ(snn_json(concat("inspect ", dir.write("a.bin", events)))["events"], 2);
  }
  write_value(dir / "model.bin", Value::Dict{{"w", torch::ones({3})}});
  EXPECT_EQ(snn_json(concat("inspect ", dir / "model.bin"))["tensors"]["w"]["sum"], 3);
}

TEST(Inspect, TheContentComesBeforeTheExtension) {
  const test::TempDir dir;
  const Model model{module_types().create({{"type", "LIF"}, {"shape", 2}})};
  model.checkpoint().save(dir / "saved.pt");
  for (const char* name : {"a.mid", "a.nir", "a.json", "a.h5"}) {
    const auto file = dir.write(name, test::contents(test::fixture("datasets/grey.png")));
    EXPECT_EQ(snn_json(concat("inspect ", file))["tensors"]["image"]["sum"], 306) << name;
    dir.write(name, test::contents(dir / "saved.pt"));
    EXPECT_EQ(snn_json(concat("inspect ", file))["layers"][0]["type"], "LIF") << name;
    EXPECT_EQ(load_model(file).network->describe(), model.network->describe()) << name;
  }
}

#ifdef SNN_WITH_HDF5
TEST(Simulate, ANirFileOfAnyNameTakesItsOptions) {
  const test::TempDir dir;
  const auto file = dir.write("a.json", test::contents(test::fixture("hdf5/lzf.nir")));
  write_value(dir / "x.npy", torch::ones({2, 1, 4}));
  const auto flags = concat(" --set nir.dt=1e-5 --input ", dir / "x.npy", " --out ", dir / "run");
  EXPECT_EQ(snn_json(concat("simulate ", file, flags))["steps"], 2);
}
#endif

TEST(Predict, AModelWithoutAPipelineTakesAnyEventFileAndItsOptions) {
  const test::TempDir dir;
  const std::string layers =
      "network: {type: Sequential, layers: [{type: Input, shape: [2, 1, 2]}, {type: Flatten}]}\n";
  const auto model =
      dir.write("net.yaml", "format: snn network\nversion: 1\nweights: {}\n" + layers);
  expect_refusal(concat("predict ", dir.write("config.yaml", layers), " a.npy"),
                 "no saved network");
  write_value(dir / "a.npy", torch::tensor({{1, 0, 1, 0}, {1, 0, 1, 1500}}));
  const auto cut = dir.write("cut.csv", "x,y,p,t\n1,0,1,0\n1,0,1,1500\n0,");
  const auto result = snn_json(concat("predict ", model, " ", dir / "a.npy", " ", cut,
                                      " --set data.format.allow_truncated=true"));
  ASSERT_EQ(result["predictions"].size(), 2U);
  for (const auto& one : result["predictions"]) EXPECT_EQ(one["scores"], Description({0, 0, 0, 1}));
}

/// One track, with a quarter note for each letter.
std::string midi_of(const std::string& pitches) {
  std::string events;
  for (const char pitch : pitches) events += "\0\x90"s + pitch + "\x40\x60\x80" + pitch + '\0';
  return "MThd\0\0\0\6\0\0\0\1\0\x60MTrk\0\0\0"s + static_cast<char>(events.size()) + events;
}

TEST(MusicCommand, LearnsWhatItCanAndNamesTheRest) {
  const test::TempDir dir;
  const auto library = concat(" --library ", dir / "library.pt");
  const auto reel = dir.write("songs/Rëel.MID", midi_of("ACEGACEGHHHA"));
  dir.write("songs/more/copy.midi", midi_of("ACEGACEGHHHA"));
  dir.write("songs/no extension", midi_of("ACEGACEGHHHA").substr(0, 30));
  dir.write("songs/broken.mid", midi_of("ACEGACEGHHHA").substr(0, 40));
  dir.write("songs/silent.mid", midi_of(""));
  dir.write("songs/short.mid", midi_of("AC"));
  const auto learning = test::run_snn(concat("music learn ", dir / "songs", library));
  EXPECT_EQ(learning.status, 0);
  for (const char* cause : {"broken.mid: track 1: truncated", "silent.mid: it has no notes",
                            "short.mid: it has 2 beats", "no extension: track 1: truncated"}) {
    EXPECT_THAT(learning.err, testing::HasSubstr(cause));
  }

  const auto jig = dir.write("jig.mid", midi_of("BDBDFFKKBDFK"));
  const Description matches =
      snn_json(concat("music recognize ", reel, " ", jig, library))["matches"];
  EXPECT_EQ(matches[0]["song"], "Rëel.MID");
  EXPECT_EQ(matches[0]["score"], 1);
  EXPECT_EQ(matches[0]["ties"], Description({"more/copy.midi"}));
  EXPECT_TRUE(matches[1]["song"].is_null());

  EXPECT_EQ(snn_json(concat("music learn ", jig, library))["songs"], 3);
  const auto higher = dir.write("higher.mid", midi_of("DFDFHHMMDF"));
  EXPECT_EQ(snn_json(concat("music recognize --any-key --opening ", higher,
                            library))["matches"][0]["song"],
            "jig.mid");
  EXPECT_EQ(snn_json(concat("inspect ", jig))["notes"], 12);
  expect_refusal(concat("music learn ", jig, library, " --beats 20"), "beats: was 38, now 20");
}

}  // namespace
}  // namespace snn
