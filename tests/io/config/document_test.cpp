#include "config/formats/document.h"

#include <cmath>

#include "config/formats/document_writer.h"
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

TEST(Document, MergesAndAliasesFollowTheirRules) {
  EXPECT_EQ(
      yaml_document("- &a {x: 1}\n- &b {x: 2, y: 2}\n- {<<: [*a, *b], z: 3}\n- {'<<': 1}\n"
                    "- {&k name: 1}\n- {*k : !!str 2, b: !!int '3'}")
          .root.dump(),
      R"([{"x":1},{"x":2,"y":2},{"z":3,"x":1,"y":2},{"<<":1},{"name":1},{"name":"2","b":3}])");
}

TEST(Document, ANumPyScalarIsItsNumber) {
  const auto scalar = [](const char* type, const char* base64) {
    return yaml_document(
               snn::concat("lr: !!python/object/apply:numpy._core.multiarray.scalar\n"
                           "- !!python/object/apply:numpy.dtype\n  args:\n  - ",
                           type,
                           "\n  - false\n  - true\n  state: !!python/tuple\n  - 3\n  - <\n"
                           "- !!binary |\n  ",
                           base64, "\ntype: Adam\n"))
        .root["lr"];
  };
  EXPECT_EQ(scalar("f8", "exSuR+F6hD8="), 0.01);
  EXPECT_EQ(scalar("i4", "/v///w==").dump(), "-2");
  EXPECT_EQ(scalar("b1", "AQ=="), true);
  EXPECT_TRUE(scalar("f8", "AQ==").contains("!tag"));
}

TEST(Document, CommentsAndEmptyLinesMayHoldAnything) {
  EXPECT_EQ(yaml_document("# 20 \xB5s\x0C\na:\n\t# note\n\t\n  b:\t1\t# \u00A0\n\t").root.dump(),
            R"({"a":{"b":1}})");
}

TEST(Document, TakesWhatOnlyYaml12Allows) {
  EXPECT_EQ(yaml_document("a: &größe.1 {é: 1, b:, c:[2], d:}\ne: *größe.1").root["e"].dump(),
            R"({"é":1,"b":null,"c":[2],"d":null})");
}

TEST(Document, NamesANoBreakSpaceOnItsLine) {
  for (const char* line : {"b:\u00A0 \n  c: 1", "b:\u00A01", "\u00A0\u00A0b: 1", "b: 1\u00A0",
                           "b: [1,\u00A02]", "b: 1\u00A0# note"}) {
    EXPECT_THAT(
        [&] { yaml_document(snn::concat("a: 1\n", line, "\n")); },
        testing::ThrowsMessage<snn::FileError>(testing::ContainsRegex("line 2: .*no-break space")));
  }
  EXPECT_EQ(yaml_document("a: 'b:\u00A0'").root["a"], "b:\u00A0");
}

TEST(Document, AnyTextSurvivesBeingWritten) {
  const std::string text = "\x01\x7F\u0085\u009F\u00A0é\u2028\uFFFF\U0010FF41: #";
  const nlohmann::ordered_json tree = {{text, text}, {"<<", "007"}};
  EXPECT_EQ(yaml_document(snn::format_yaml(tree)).root, tree);
  EXPECT_THAT(snn::format_yaml(tree), testing::HasSubstr(R"(\u007f\u0085\u009f)"));
  EXPECT_EQ(yaml_document(tree.dump()).root, tree);  // where JSON leaves them unescaped
}

TEST(Document, ContentTellsYamlFromJson) {
  const snn::test::TempDir dir;
  const auto read = [&](const char* name, const char* text) {
    return snn::read_document(dir.write(name, text)).root.dump();
  };
  EXPECT_EQ(read("a.json", "a: 1"), R"({"a":1})");
  EXPECT_EQ(read("a.txt", "// note\n{\"a\": \"\\ud834\\udd1e\"}"), R"({"a":"𝄞"})");
  EXPECT_EQ(read("a.yaml", "{a: 1}"), R"({"a":1})");
  EXPECT_ERROR(read("a.json", "{a: 1}"), snn::FileError, "not valid JSON");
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
  EXPECT_ERROR(yaml_document("a: 1\nb: 'open\n"), snn::FileError, "quoted scalar from line 2");
  EXPECT_ERROR(yaml_document("```yaml\na: 1\n```"), snn::FileError, "Markdown fence");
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
  std::string keys;
  for (size_t i = 0; i < snn::Document::kMaxKeys; ++i) keys += snn::concat("k", i, ": 0\n");
  EXPECT_EQ(yaml_document(keys).root.size(), snn::Document::kMaxKeys);
  EXPECT_ERROR(yaml_document(keys + "k: 0"), snn::FileError, "more than 20000 keys");
  std::string laughs = "a0: &a0 ha\n";
  for (int i = 1; i < 40; ++i) {
    laughs += snn::concat("a", i, ": &a", i, " [*a", i - 1, ", *a", i - 1, "]\n");
  }
  EXPECT_ERROR(yaml_document(laughs), snn::FileError, "aliases expand");
}

}  // namespace
