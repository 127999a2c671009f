#include "config/formats/document.h"

#include <cmath>

#include "snn/core/error.h"
#include "support.h"

namespace {

snn::Document yaml_document(const std::string& text) { return snn::parse_yaml(snn::Bytes(text)); }
snn::Document json_document(const std::string& text) { return snn::parse_json(snn::Bytes(text)); }

TEST(Document, TypesPlainScalarsOnly) {
  const auto root = yaml_document("[1, -2.5, 1e-3, true, null, 'null', '7', lif, -.inf, e]").root;
  EXPECT_TRUE(root[0].is_number_integer());
  EXPECT_EQ(root, (nlohmann::ordered_json{1, -2.5, 0.001, true, nullptr, "null", "7", "lif",
                                          -INFINITY, "e"}));
}

TEST(Document, ExpandsAliasesMergesAndTags) {
  const auto root = yaml_document(
                        "a: &base {x: 1, y: 2}\n"
                        "b: {<<: *base, y: 3}\n"
                        "c: &pair !!python/tuple [4, 5]\n"
                        "d: *pair\n"
                        "e: !!binary AAE=\n")
                        .root;
  EXPECT_EQ(root.dump(), R"({"a":{"x":1,"y":2},"b":{"y":3,"x":1},"c":[4,5],"d":[4,5],)"
                         R"("e":{"!tag":"binary","value":"AAE="}})");
}

TEST(Document, KnowsTheLineOfEachKey) {
  const auto yaml = yaml_document("# note\nlayers:\n  - size: 1\n  - size: 2\n    decay: 3\n");
  const auto json =
      json_document("{\n\"layers\": [\n{\"size\": 1\n}, {\"size\": 2,\n\"decay\": 3}]}");
  for (const auto& document : {yaml, json}) {
    EXPECT_EQ(document.line_of({"layers"}), 2);
    EXPECT_EQ(document.line_of({"layers", "1", "decay"}), 5);
    EXPECT_EQ(document.line_of({"layers", "1", "absent"}), 4);
  }
}

TEST(Document, ReadsPythonsInfinityButLeavesStringsAlone) {
  const auto root = json_document(R"([Infinity, -Infinity, NaN, "a \" Infinity"])").root;
  EXPECT_EQ(root[0], INFINITY);
  EXPECT_EQ(root[1], -INFINITY);
  EXPECT_TRUE(std::isnan(root[2].get<double>()));
  EXPECT_EQ(root[3], "a \" Infinity");
}

TEST(Document, ReadsTheSameInEveryEncoding) {
  const std::u16string wide = u"\uFEFFname: é𝄞\r\nrate: 2\r\n";
  std::string little, big;
  for (const char16_t unit : wide) {
    little += {static_cast<char>(unit), static_cast<char>(unit >> 8)};
    big += {static_cast<char>(unit >> 8), static_cast<char>(unit)};
  }
  for (const std::string& text :
       {little, big, little.substr(2), std::string("\xEF\xBB\xBFname: é𝄞\rrate: 2")}) {
    EXPECT_EQ(yaml_document(text).root.dump(), R"({"name":"é𝄞","rate":2})");
  }
  EXPECT_ERROR(yaml_document("a: 1\nb: caf\xE9"), snn::FileError, "line 2: text that is not UTF-8");
}

TEST(Document, NamesTheLineOfAMistake) {
  EXPECT_ERROR(yaml_document("a: 1\nb: 2\na: 3"), snn::FileError, "line 3: the key 'a' appears");
  EXPECT_ERROR(yaml_document("a: 1\nb: c: d"), snn::FileError, "line 2: not valid YAML");
  EXPECT_ERROR(yaml_document("a:\n\tb: 1\n\tc: 2"), snn::FileError, "spaces, not tabs");
  EXPECT_ERROR(yaml_document("a: 1\n---\na: 2"), snn::FileError, "one YAML document");
  EXPECT_ERROR(json_document("{\n\"a\": 1,\n}"), snn::FileError, "line 3: not valid JSON");
}

TEST(Document, RefusesWhatIsPastALimit) {
  const std::string deep = std::string(5000, '[') + std::string(5000, ']');
  EXPECT_ERROR(yaml_document(deep), snn::FileError, "100 levels");
  // NOLINTNEXTLINE(bugprone-string-constructor): the length is the point
  EXPECT_ERROR(yaml_document(std::string(20'000'000, '[')), snn::FileError, "100 levels");
  EXPECT_ERROR(json_document(deep), snn::FileError, "100 levels");
  EXPECT_ERROR(yaml_document("&a [*a]"), snn::FileError, "contains it");
  std::string laughs = "a0: &a0 ha\n";
  for (int i = 1; i < 40; ++i) {
    laughs += snn::concat("a", i, ": &a", i, " [*a", i - 1, ", *a", i - 1, "]\n");
  }
  EXPECT_ERROR(yaml_document(laughs), snn::FileError, "aliases expand");
}

}  // namespace
