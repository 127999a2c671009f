#include "snn/io/convert.h"

#include <torch/types.h>

#include "support.h"
#include "tensors/formats/python_objects.h"
#include "tensors/formats/tensor_files.h"

namespace snn {
namespace {

using pickle::Node;

std::filesystem::path from_python(const std::string& name) {
  return test::fixture("tensor_files/" + name);
}

/// Spells out a pickle's objects with their Python types, and which storages are the same one.
class Spelt {
 public:
  explicit Spelt(const std::filesystem::path& path)
      : file_(open_pt(records_of(read_zip(FileStore().open(path))))) {
    add(file_.root);
  }

  std::string text;

 private:
  void add(const Node* node) {
    if (node == nullptr) return;
    if (node->kind == Node::Kind::Persistent) {
      const auto id = pickle::storage_id(*node);
      text += concat(id.class_name, id.key, file_.storages(id).view());
      return;
    }
    text += concat("<", static_cast<int>(node->kind), node->made_by == pickle::Op::EmptyList, " ",
                   node->integer, " ", node->real, " ", node->bytes.view());
    for (const auto& children :
         {node->items, node->entries, {node->callee, node->arguments, node->state}}) {
      for (const Node* child : children) add(child);
    }
    text += ">";
  }

  pickle::File file_;
};

class ConvertTensors : public testing::Test {
 protected:
  Value converted(const std::filesystem::path& in, const std::string& out,
                  bool weights_only = false) {
    return read_value(
        convert_file(in, dir_ / out, ConvertOptions().weights_only(weights_only).force(true)));
  }

  std::filesystem::path saved(const Value& tree) {
    write_value(dir_ / "in.pt", tree);
    return dir_ / "in.pt";
  }

  const test::TempDir dir_;
};

TEST_F(ConvertTensors, APtFileKeepsEveryObjectAndItsType) {
  for (const char* name :
       {"python_types.pt", "views.pt", "sparse.pt", "dtypes.pt", "rare_dtypes.pt"}) {
    converted(from_python(name), "out.pt");
    EXPECT_TRUE(Spelt(dir_ / "out.pt").text == Spelt(from_python(name)).text) << name;
  }
}

TEST_F(ConvertTensors, OtherPicklesBecomeWhatTorchLoadAccepts) {
  const test::Warnings warnings;
  for (const char* name : {"views_legacy.pt", "gpu.pt", "plain.pkl"}) {
    const Value copy = converted(from_python(name), "out.pt");
    for (const auto& [key, value] : read_value(from_python(name)).tensors()) {
      EXPECT_TRUE(copy.at(key).tensor().equal(value.tensor())) << name << " " << key;
    }
    for (const char* foreign : {"cuda", "numpy", "_load_from_bytes"}) {
      EXPECT_EQ(test::contents(dir_ / "out.pt").find(foreign), std::string::npos) << name;
    }
  }
  EXPECT_THAT(warnings.text(), testing::HasSubstr("NumPy's arrays"));
}

TEST_F(ConvertTensors, WhatCannotBeKeptIsNamedAndNothingIsWritten) {
  const auto refuses = [&](const char* in, const char* out, const char* cause) {
    EXPECT_ERROR(converted(from_python(in), out), FileError, cause);
    EXPECT_TRUE(std::filesystem::is_empty(dir_.path())) << in;
  };
  refuses("protocol4.pt", "x.pt",
          "'settings', an object of type __main__.Settings; give --weights-only");
  refuses("whole_model.pt", "x.pt", "container.Sequential");
  refuses("exported.pt2", "x.pt", "the exported program");
  refuses("protocol4.pt", "x.safetensors", "'optimizer.param_groups.0.lr' (a float)");
  refuses("python_types.pt", "x.npz", "'quantised' (a quantised tensor)");
  refuses("dtypes.safetensors", "x.pt", "the metadata 'note'");
  refuses("nested_records.npz", "x.pt", "'wide' (a tensor of f16)");
  EXPECT_ERROR(converted(from_python("python_types.pt"), "x.pt", true), FileError, "'quantised'");

  EXPECT_EQ(converted(from_python("protocol4.pt"), "x.pt", true).tensors().size(), 2);
  EXPECT_EQ(converted(from_python("whole_model.pt"), "x.npz").tensors().size(), 9);
}

TEST_F(ConvertTensors, OurCheckpointGivesItsWeightsWithAWarning) {
  const test::Warnings warnings;
  const auto checkpoint = test::fixture("format_1/optimizer_Adam.pt");
  EXPECT_EQ(converted(checkpoint, "x.pt").tensors().size(),
            read_value(checkpoint).tensors().size());
  converted(checkpoint, "x.npz", true);
  EXPECT_EQ(warnings.text(), "");
  converted(checkpoint, "x.npz");
  EXPECT_THAT(warnings.text(), testing::HasSubstr("cannot hold the state of the optimiser"));
}

TEST_F(ConvertTensors, NoFunctionIsPassedOn) {
  for (const char* global : {"posix\nsystem", "torch\nload", "builtins\neval"}) {
    const auto trap = dir_.write("trap.pkl", concat("\x80\2c", global, "\n)R."));
    EXPECT_ERROR(converted(trap, "x.pt"), FileError, "cannot keep an object of type");
  }
}

TEST_F(ConvertTensors, SafetensorsKeepTheirMetadataAndRareTypes) {
  converted(from_python("dtypes.safetensors"), "x.safetensors");
  EXPECT_THAT(test::contents(dir_ / "x.safetensors"), testing::HasSubstr(R"({"note":"metadata"})"));
  const Value copy = converted(from_python("rare_dtypes.pt"), "x.safetensors");
  for (const auto& [key, value] : read_value(from_python("rare_dtypes.safetensors")).tensors()) {
    EXPECT_EQ(copy.at(key).as<Array>().dtype, key);
    EXPECT_EQ(copy.at(key).as<Array>().bytes.view(), value.as<Array>().bytes.view());
  }
}

TEST_F(ConvertTensors, ANameIsKeptExactlyOrRefused) {
  const Tensor one = torch::ones(1);
  const auto named = [&](const std::string& name) { return saved(Value::Dict{{name, one}}); };
  for (const char* name : {"../../up", "/etc/x", "a/../../b", "./a", "a//b", "..\\up", "a\nb"}) {
    EXPECT_ERROR(converted(named(name), "x.npz"), FileError, "no plain path");
    EXPECT_NE(converted(named(name), "x.safetensors").find(name), nullptr);
  }
  EXPECT_ERROR(converted(named("__metadata__"), "x.safetensors"), FileError, "reserves the name");
  for (const char* out : {"x.npz", "x.safetensors"}) {
    for (const char* name : {"dense/kernel:0", "..", "café \"1\""}) {
      EXPECT_NE(converted(named(name), out).find(name), nullptr);
    }
    EXPECT_ERROR(converted(named("caf\xE9"), out), FileError, "not UTF-8");
  }
  EXPECT_NE(converted(named("caf\xE9"), "x.pt").find("caf\xE9"), nullptr);
  EXPECT_ERROR(converted(saved(Value::Dict{{"a", one}, {"a.npy", one}}), "x.npz"), FileError,
               "NumPy would take 'a.npy'");
  const auto alike = saved(Value::Dict{{"a.b", one}, {"a", Value::Dict{{"b", one}}}});
  for (const char* out : {"x.npz", "x.safetensors", "x.pt"}) {
    EXPECT_ERROR(converted(alike, out, true), FileError, "two tensors would be named 'a.b'");
  }
}

}  // namespace
}  // namespace snn
