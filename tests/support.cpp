#include "support.h"

#include <sys/wait.h>
#include <unistd.h>

#include <cstdlib>
#include <fstream>
#include <iostream>
#include <sstream>

namespace snn::test {
namespace fs = std::filesystem;

fs::path source(const std::string& relative) { return fs::path(SNN_SOURCE_DIR) / relative; }
fs::path fixture(const std::string& relative) { return source("tests/data") / relative; }
fs::path program(const std::string& name) { return fs::path(SNN_BINARY_DIR) / "bin" / name; }

fs::path data(const std::string& relative) {
  const char* root = std::getenv("SNN_DATA");
  return fs::path(root ? root : "data") / relative;
}

bool has_data(const std::string& relative) {
  if (fs::exists(data(relative))) return true;
  const char* ci = std::getenv("CI");
  if (ci && std::string_view(ci) == "true") ADD_FAILURE() << "CI lacks " << data(relative);
  return false;
}

TempDir::TempDir() {
  std::string pattern = fs::temp_directory_path() / "snn-test-XXXXXX";
  if (!mkdtemp(pattern.data())) throw std::runtime_error("cannot create " + pattern);
  path_ = pattern;
}

TempDir::~TempDir() {
  std::error_code ignored;
  fs::remove_all(path_, ignored);
}

fs::path TempDir::write(const std::string& name, std::string_view bytes) const {
  auto file = path_ / name;
  fs::create_directories(file.parent_path());
  std::ofstream(file, std::ios::binary) << bytes;
  return file;
}

std::string contents(const fs::path& file) {
  std::ifstream stream(file, std::ios::binary);
  if (!stream) throw std::runtime_error("cannot open " + file.string());
  std::ostringstream bytes;
  bytes << stream.rdbuf();
  return bytes.str();
}

int64_t resident_mib() {
  int64_t size = 0, pages = 0;
  std::ifstream("/proc/self/statm") >> size >> pages;
  return pages * sysconf(_SC_PAGESIZE) >> 20;
}

Outcome shell(const std::string& command) {
  const TempDir dir;
  const auto out = dir / "out", err = dir / "err";
  const auto line = "(" + command + ") >" + out.string() + " 2>" + err.string();
  // NOLINTNEXTLINE(bugprone-command-processor): running a shell is the point
  const int status = std::system(line.c_str());
  return {WIFEXITED(status) ? WEXITSTATUS(status) : -1, contents(out), contents(err)};
}

Outcome run_snn(const std::string& arguments) {
  return shell("'" + program("snn").string() + "' " + arguments);
}

}  // namespace snn::test

// With a file name as its argument, runs the tests of that file only.
int main(int argc, char** argv) {
  testing::InitGoogleMock(&argc, argv);
  if (argc > 1) {
    std::string filter;
    const auto& all = *testing::UnitTest::GetInstance();
    for (int s = 0; s < all.total_test_suite_count(); ++s) {
      const auto& suite = *all.GetTestSuite(s);
      for (int t = 0; t < suite.total_test_count(); ++t) {
        const auto& test = *suite.GetTestInfo(t);
        if (std::filesystem::path(test.file()).filename() != argv[1]) continue;
        filter += std::string(suite.name()) + "." + test.name() + ":";
      }
    }
    if (filter.empty()) {
      std::cerr << "no tests in " << argv[1] << "\n";
      return 1;
    }
    GTEST_FLAG_SET(filter, filter);
  }
  return RUN_ALL_TESTS();
}
