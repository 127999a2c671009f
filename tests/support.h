#pragma once

#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <filesystem>
#include <string>
#include <string_view>

#include "snn/core/error.h"

namespace snn::test {

/// A path from the root of the checkout.
std::filesystem::path source(const std::string& relative);

/// A file under tests/data.
std::filesystem::path fixture(const std::string& relative);

/// A program of this build: "snn", "example_train".
std::filesystem::path program(const std::string& name);

/// A path under the data root, $SNN_DATA. Call SNN_REQUIRE_DATA first.
std::filesystem::path data(const std::string& relative);

/// Whether the data root has `relative`. In CI its absence fails the test.
bool has_data(const std::string& relative);

#define SNN_REQUIRE_DATA(relative) \
  if (!snn::test::has_data(relative)) GTEST_SKIP() << "needs $SNN_DATA/" << (relative)

/// Expects `statement` to throw `Type` with `text` in its message.
#define EXPECT_ERROR(statement, Type, text) \
  EXPECT_THAT([&] { statement; }, testing::ThrowsMessage<Type>(testing::HasSubstr(text)))

/// Collects the library's warnings while it lives.
class Warnings {
 public:
  Warnings()
      : previous_(set_warning_handler([this](const std::string& one) { text_ += one + '\n'; })) {}
  ~Warnings() { set_warning_handler(previous_); }
  Warnings(const Warnings&) = delete;
  Warnings& operator=(const Warnings&) = delete;

  /// One line for each.
  const std::string& text() const { return text_; }

 private:
  std::string text_;
  WarningHandler previous_;
};

/// A fresh folder that is removed with all it holds.
class TempDir {
 public:
  TempDir();
  ~TempDir();
  TempDir(const TempDir&) = delete;
  TempDir& operator=(const TempDir&) = delete;

  const std::filesystem::path& path() const { return path_; }
  std::filesystem::path operator/(const std::string& name) const { return path_ / name; }

  /// Writes a file, and the folders above it.
  std::filesystem::path write(const std::string& name, std::string_view bytes) const;

 private:
  std::filesystem::path path_;
};

/// The bytes of a file.
std::string contents(const std::filesystem::path& file);

/// The memory that this process occupies.
int64_t resident_mib();

struct Outcome {
  int status;
  std::string out, err;
};

/// Runs a shell command.
Outcome shell(const std::string& command);

/// Runs the `snn` command with these arguments, as a shell reads them.
Outcome run_snn(const std::string& arguments);

}  // namespace snn::test
