#include "snn/io/config.h"

#include "support.h"

namespace {

TEST(Config, SetChangesAddsAndAppends) {
  snn::Config config(snn::Description::parse(R"({"list": [{"a": 1}], "n": 1})"), "memory");
  config.set("list.0.a=[2, 1e-3]");
  config.set("list.1={b: text}");
  config.set("new.key=a=b");
  EXPECT_EQ(config.tree().dump(),
            R"({"list":[{"a":[2,0.001]},{"b":"text"}],"n":1,"new":{"key":"a=b"}})");
  const auto before = config.tree();
  EXPECT_ERROR(config.set("list.3.a=1"), snn::Error, "no place in a list of 2");
  EXPECT_ERROR(config.set("n.deeper=1"), snn::Error, "there is a number");
  EXPECT_ERROR(config.set("other=[1"), snn::Error, "--set other=[1: line 1");
  EXPECT_ERROR(config.set("n"), snn::Error, "key.path=value");
  EXPECT_EQ(config.tree(), before);
}

TEST(Config, AnErrorNamesTheLineOrTheFlag) {
  const snn::test::TempDir dir;
  snn::Config config(dir.write("sub/a.json", "{\"part\": {\n\"x\": 1,\n\"y\": 2}}"));
  config.set("part.x=5");
  const auto refuse = [&](const char* key) {
    config.read("part", [&](const auto& /*tree*/) { throw snn::OptionError({key}, "bad"); });
  };
  EXPECT_ERROR(refuse("y"), snn::Error, "a.json: line 3: part.y: bad");
  EXPECT_ERROR(refuse("x"), snn::Error, "--set: part.x: bad");
  EXPECT_EQ(config.resolve("../data"), canonical(dir.path()) / "data");
  EXPECT_EQ(config.resolve("d", {"part", "y"}), canonical(dir.path()) / "sub/d");
  EXPECT_EQ(config.resolve("d", {"part", "x"}), std::filesystem::current_path() / "d");
  EXPECT_ERROR(snn::Config(dir.write("empty.yaml", "# nothing")), snn::FileError, "it is empty");
}

struct Spellings : snn::Options<Spellings> {
  Option<int64_t> whole{this, "whole", 0, ""};
  Option<double> real{this, "real", 0, ""};
  Option<bool> flag{this, "flag", false, ""};
  Option<std::string> text{this, "text", "", ""};
};

Spellings after_setting(const std::string& assignment) {
  snn::Config config(snn::Description::object(), "memory");
  config.set(assignment);
  return config.read(Spellings::from);
}

TEST(Config, NumbersAndSwitchesMayBeSpeltAsInEitherVersionOfYaml) {
  for (const auto& [text, number] :
       std::map<std::string, int64_t>{{"0x10", 16},
                                      {"-0x1_F", -31},
                                      {"0o17", 15},
                                      {"0b11", 3},
                                      {"1_000", 1000},
                                      {"007", 7},
                                      {"010", 10},
                                      {"+5", 5},
                                      {"09007199254740993", 9007199254740993},
                                      {"9223372036854775807", INT64_MAX}}) {
    EXPECT_EQ(after_setting("whole=" + text).whole(), number);
  }
  EXPECT_EQ(after_setting("real=1_000.5").real(), 1000.5);
  EXPECT_TRUE(after_setting("flag=on").flag());
  EXPECT_FALSE(after_setting("flag=Off").flag());
  for (const char* text :
       {"0x", "0x-1", "0o8", "_1", "1:30", "1,5", "1_0.5", "9223372036854775808"}) {
    EXPECT_ERROR(after_setting(snn::concat("whole=", text)), snn::Error, "expected a whole number");
  }
}

TEST(Config, TextStaysAsTypedOrIsRefused) {
  for (const std::string text : {"7", "-7", "0x10", "2024_01_05", "on", "2024-01-05", "12:30"}) {
    EXPECT_EQ(after_setting("text=" + text).text(), text);
  }
  for (const std::string text : {"007", "+7", "-0", "1.10", "1e3", "no"}) {
    EXPECT_ERROR(after_setting("text=" + text), snn::Error, "put it in quotes");
    EXPECT_EQ(after_setting("text='" + text + "'").text(), text);
  }
}

TEST(Config, ARefusalShowsWhatWasGiven) {
  EXPECT_ERROR(after_setting("real=.nan"), snn::Error, "expected a number, got NaN");
  EXPECT_ERROR(after_setting("whole=.inf"), snn::Error, "got inf");
  EXPECT_ERROR(after_setting("text=!!python/object/apply:pathlib.PosixPath [a]"), snn::Error,
               "the YAML tag \"python/object/apply:pathlib.PosixPath\"");
}

}  // namespace
