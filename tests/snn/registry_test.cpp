#include "snn/snn.h"
#include "support.h"

namespace snn::test {
namespace {

struct NamesakeOptions : Options<NamesakeOptions> {};
struct Namesake : Configured<Namesake, NamesakeOptions> {
  using Configured::Configured;
};

// The registries are global, so this runs in a process of its own.
TEST(Registry, AProgramsTypeTakesThePlaceOfABuiltInOneOnce) {
  GTEST_FLAG_SET(death_test_style, "threadsafe");
  const auto replace = [] {
    module_types().add<Namesake>("Join", "older than the built-in one");
    const auto built = module_types().create({{"type", "Join"}});
    if (built->as<Namesake>() == nullptr || built->describe()["type"] != "Join") return;
    try {
      module_types().add<Namesake>("Join", "again");
    } catch (const Error& error) {
      std::cerr << error.what();
      std::_Exit(0);
    }
  };
  EXPECT_EXIT(replace(), testing::ExitedWithCode(0), "registered twice");
}

}  // namespace
}  // namespace snn::test
