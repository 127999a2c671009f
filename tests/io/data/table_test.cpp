// Tables as people save them, and series.
#include "io/data/own_data.h"

namespace snn::test {
namespace {

using testing::ElementsAre;

struct Tables : testing::Test {
  DatasetPtr table(const std::string& text, const std::string& options = "") const {
    return open_data(dir.write("t.csv", text),
                     concat(R"({"type": "Table", "test_fraction": 0)", options, "}"));
  }
  DatasetPtr series(const std::string& text, const std::string& options,
                    Split split = Split::train) const {
    return open_data(dir.write("s.csv", text), concat(R"({"type": "Series", )", options, "}"),
                     split);
  }

  TempDir dir;
};

TEST_F(Tables, EveryWayOfSavingOneGivesTheSame) {
  const std::string clean = "a,b,label\n1.5,-2,né\n1234.5,0,b c\n0.25,7,né\n3,1,b c\n";
  std::string utf16 = "\xFF\xFE";
  for (const char16_t c : std::u16string(u"a\tb\tlabel\r\n1.5\t-2\tné\r\n1234.5\t0\tb c\r\n"
                                         u"0.25\t7\tné\r\n3\t1\tb c\r\n")) {
    utf16 += {static_cast<char>(c), '\0'};
  }
  for (const std::string& text : std::vector<std::string>{
           clean, "\xEF\xBB\xBF" + clean + "\n,,\n", utf16, "# exported\nMy data\n\n" + clean,
           "a,b,label\r1.5,-2,né\r1234.5,0,b c\r0.25,7,né\r3,1,b c",
           "sep=;\r\na;b;label\r\n1,5;-2;n\xE9\r\n1.234,5;0;b c\r\n0,25;7;n\xE9\r\n3;1;b c\r\n",
           "\"a\",\"b\",\"label\"\n1.5,−2,\"né\"\n\"1,234.5\",0,\"b c\"\n25%,7,né\n$3,1,b c\n",
           "a , b , label,\n1.5, -2, né,\n1.2345E+03, 0, b c ,\n.25, +7, né,\n3., 1, b c,\n",
           ",a,b,label\n0,1.5,-2,né\n1,1234.5,0,b c\n2,0.25,7,né\n3,3,1,b c\n",
           "a,b,label\n1.5,-2,né\n1234.5,0,b c\na,b,label\n0.25,7,né\n3,1,b c\n",
           "a,b,label\n1.5,(2),né\n1\u00A0234.5,0,b\u00A0c\n0.25,7,né\n3,1,b c\n",
           "a,b,label\n1.5,2-,né\n1234.5,0,b c\n0.25,7,né\n3,1,b c\n",
           "1.5|-2|né\n1234.5|0|b c\n0.25|7|né\n3|1|b c\n"}) {
    SCOPED_TRACE(text);
    const auto data = table(text);
    EXPECT_TRUE(same(all_values(*data),
                     torch::tensor({1.5, -2.0, 1234.5, 0.0, 0.25, 7.0, 3.0, 1.0}).view({4, 2})));
    EXPECT_THAT(class_of_each(*data), ElementsAre("né", "b c", "né", "b c"));
  }
}

TEST_F(Tables, AFaultIsNamedWithItsLine) {
  const std::string top = "a,b,y\n1,2,p\n\n3,4,q\n5,6,p\n";
  for (const auto& fault : std::map<std::string, std::string>{
           {"7,q\n", "t.csv: line 6: has 2 cells"},
           {"7,8,9,q\n", "t.csv: line 6: has 4 cells"},
           {"7,\"8,q\n", "line 6: a quotation mark"},
           {"7,,q\n", "t.csv, line 6, column 'b': the cell is empty"},
           {"7,NaN,q\n", "t.csv, line 6, column 'b': the value is 'NaN'"},
           {"1e60,8,q\n", "t.csv, line 6, column 'a': expected a number that float32 holds"},
           {"7,8o,q\n", "t.csv, line 6, column 'b': expected a number, found '8o'"},
           {"7,\"8,000\",q\n", "may mark decimals or thousands"},
           {"7,8,\n", "t.csv, line 6: the target is empty"}}) {
    EXPECT_ERROR(table(top + fault.first), FileError, fault.second);
  }
  EXPECT_ERROR(table("PK\3\4"), FileError, "save or unpack it as CSV");
  EXPECT_ERROR(table("a,y\n"), FileError, "t.csv");
  EXPECT_ERROR(table(top, R"(, "target": "z")"), FileError, "there is no column 'z'");
  EXPECT_ERROR(table(std::string(70'000, ',') + "1\n"), FileError, "past the limit");
}

TEST_F(Tables, CategoriesAndMeansAreThoseOfTheTrainingRows) {
  const auto file =
      dir.write("t.csv",
                "x,town,y,split\n1,b,0.5,train\n,a,1.5,train\n5,b,2.5,train\n3,b,1.25,train\n"
                "100,c,3.5,test\nNA,a,4.5,test\n");
  const Warnings warnings;
  const auto test = open_data(file, R"({"type": "Table", "missing": "mean"})", Split::test);
  EXPECT_TRUE(same(all_values(*test), torch::tensor({100, 0, 0, 3, 1, 0}).view({2, 3})));
  EXPECT_THAT(warnings.text(), testing::HasSubstr("categories that the training rows lack"));
  EXPECT_THAT(test->task().outputs, ElementsAre("y"));
  EXPECT_TRUE(same(test->get(1).target, torch::tensor({4.5})));
  EXPECT_EQ(open_data(file, R"({"type": "Table", "missing": "drop"})")->size(), 3);
  EXPECT_THAT(warnings.text(), testing::HasSubstr("left out 2 samples"));
}

TEST_F(Tables, NumbersAsLabelsAreSortedByValue) {
  const std::string text = "x,y\n1,10\n2,2.0\n3,-1\n4,2\n5,10\n6,-1\n";
  EXPECT_THAT(table(text)->classes(), ElementsAre("-1", "2", "10"));
  EXPECT_TRUE(table(text, R"(, "task": "numbers")")->task().numbers);
}

TEST_F(Tables, ATestClassThatTrainingLacksIsRefused) {
  dir.write("both/train.csv", "x,y\n1,a\n2,b\n");
  dir.write("both/test.csv", "y,x\na,1\nc,2\n");
  EXPECT_ERROR(open_data(dir / "both", R"({"type": "Table"})"), FileError,
               "test.csv, line 3: its class 'c' is in the test data, but not in the training");
}

TEST_F(Tables, SplitsKeepTheShareOfEachClassOrWholeGroups) {
  std::string text = "x,speaker,y\n";
  for (int i = 0; i < 200; ++i) text += concat(i, ",s", i / 20, ",", i % 4 ? "many" : "few", "\n");
  const auto file = dir.write("t.csv", text);
  const auto test = open_data(file, R"({"type": "Table"})", Split::test);
  EXPECT_EQ(test->size(), 40);
  EXPECT_EQ(std::ranges::count(class_of_each(*test), "few"), 10);

  const auto speakers = [](const DatasetPtr& data) {
    std::set<int> found;
    for (int64_t i = 0; i < data->size(); ++i) found.insert(data->get(i).values.item<int>() / 20);
    return found;
  };
  const std::string grouped = R"({"type": "Table", "group": "speaker")";
  const auto [train, validation] = hold_out(open_data(file, grouped + "}"), 0.125);
  EXPECT_EQ(speakers(train).size(), 7);
  EXPECT_EQ(speakers(validation).size(), 1);
  EXPECT_EQ(speakers(open_data(file, grouped + "}", Split::test)).size(), 2);
  EXPECT_THAT(speakers(open_data(file, grouped + R"(, "test_groups": ["s3"]})", Split::test)),
              ElementsAre(3));
}

TEST_F(Tables, AForecastIsTestedOnTheEndOfItsSeries) {
  std::string text = "time,level\n";
  for (int t = 0; t < 25; ++t) text += concat(t, ",", t + 0.5, "\n");
  const std::string options = R"("window": 4, "horizon": 2, "ignore": "time")";
  const auto train = series(text, options), test = series(text, options, Split::test);
  ASSERT_EQ(train->size(), 16);
  ASSERT_EQ(test->size(), 4);
  EXPECT_TRUE(same(train->get(0).values, torch::arange(4).unsqueeze(1) + 0.5));
  EXPECT_EQ(train->get(0).target.item<float>(), 5.5);
  EXPECT_EQ(test->get(0).target.item<float>(), 21.5);
  EXPECT_EQ(hold_out(train, 0.125).second->get(0).target.item<float>(), 19.5);
  EXPECT_TRUE(same(series(text, options + R"(, "per_step": true)")->get(1).step_targets,
                   torch::arange(3, 7).unsqueeze(1) + 0.5));
  EXPECT_ERROR(series(text, R"("window": 25)"), FileError, "one takes 26 rows");
}

TEST_F(Tables, AWindowThatSharesRowsWithTheTestIsNotTrainedOn) {
  std::string text = "x,label\n";
  for (int t = 0; t < 60; ++t) text += concat(t, t < 30 ? ",walk\n" : ",run\n");
  const auto rows = [&](Split split) {
    const Tensor all = all_values(*series(text, R"("window": 5)", split));
    return std::set(all.data_ptr<float>(), all.data_ptr<float>() + all.numel());
  };
  const auto trained = rows(Split::train), tested = rows(Split::test);
  EXPECT_GT(tested.size(), 10);
  for (const float row : tested) EXPECT_FALSE(trained.contains(row)) << row;
}

}  // namespace
}  // namespace snn::test
