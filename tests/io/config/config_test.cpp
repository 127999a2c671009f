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

}  // namespace
