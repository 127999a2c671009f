#include "snn/io/value.h"

#include <rapidcheck.h>
#include <sys/resource.h>
#include <torch/serialize.h>
#include <torch/types.h>

#include <csignal>
#include <nlohmann/json.hpp>

#include "support.h"
#include "tensors/formats/tensor_files.h"

namespace snn {
namespace {

using namespace std::string_literals;

torch::Tensor flat_doubles(const torch::Tensor& tensor) {
  auto values = tensor.to_dense();
  if (values.is_complex()) values = torch::real(values) + torch::imag(values);
  return values.to(torch::kDouble).flatten();
}

Value python_file(const std::string& name) {
  return read_value(test::fixture("tensor_files/" + name));
}

Value through(const std::string& name, const Value& value) {
  MemoryStore memory;
  write_value(name, value, memory);
  return read_value(name, memory);
}

TEST(ReadValue, AgreesWithPython) {
  const auto files =
      nlohmann::json::parse(test::contents(test::fixture("tensor_files/expected.json")));
  ASSERT_GE(files.size(), 20);
  for (const auto& file : files.items()) {
    SCOPED_TRACE(file.key());
    const Value tensors = python_file(file.key()).tensors();
    EXPECT_EQ(tensors.as<Value::Dict>().size(), file.value().size());
    for (const auto& entry : file.value().items()) {
      SCOPED_TRACE(entry.key());
      const Value& value = tensors.at(entry.key());
      const auto values = flat_doubles(value.tensor());
      EXPECT_EQ(entry.value()["shape"], value.tensor().sizes().vec());
      EXPECT_EQ(entry.value()["dtype"], Value(value.tensor().to_dense()).as<Array>().dtype);
      EXPECT_NEAR(values.sum().item<double>(), entry.value()["sum"], 1e-9);
      EXPECT_NEAR((values * torch::arange(values.numel())).sum().item<double>(),
                  entry.value()["moment"], 1e-9);
    }
  }
}

TEST(ReadValue, KeepsPlainValuesAndRunsNothing) {
  for (const char* name : {"protocol2.pt", "protocol3.pt", "protocol4.pt", "protocol5.pt"}) {
    const Value file = python_file(name);
    const auto& plain = file.at("plain").as<Value::List>();
    EXPECT_TRUE(plain[0].is_none());
    EXPECT_TRUE(plain[1].as<bool>());
    EXPECT_EQ(plain[2].as<int64_t>(), -7);
    EXPECT_EQ(plain[3].as<int64_t>(), int64_t{1} << 40);
    EXPECT_EQ(plain[4].as<double>(), 0x1p70);
    EXPECT_EQ(plain[5].as<double>(), 0.25);
    EXPECT_EQ(plain[6].as<std::string>(), "zażółć");
    EXPECT_EQ(plain[7].as<Bytes>().view(), "\0\xff"s);
    EXPECT_EQ(plain[8].as<Value::List>()[0].as<int64_t>(), 1);
    EXPECT_EQ(plain[9].as<Value::List>()[0].as<int64_t>(), 2);
    EXPECT_EQ(file.at("scalars").as<Value::List>()[0].as<double>(), 1.5);
    EXPECT_EQ(file.at("schedule").at("milestones").at("5").as<int64_t>(), 1);
    EXPECT_EQ(file.at("settings").as<Value::Opaque>().type, "__main__.Settings");
    EXPECT_EQ(file.at("settings").at("rate").as<double>(), 0.1);
    EXPECT_THAT(file.at("trap").as<Value::Opaque>().type, testing::EndsWith("io.open"));
    EXPECT_FALSE(std::filesystem::exists("executed.txt"));
  }
}

TEST(WriteValue, RoundTripsWhatPythonWrote) {
  for (const char* name : {"dtypes.pt", "views.pt", "sparse.pt"}) {
    const Value original = python_file(name);
    const Value copy = through("copy.pt", original);
    for (const auto& [key, value] : original.tensors()) {
      EXPECT_EQ(copy.at(key).tensor().layout(), value.tensor().layout()) << key;
      EXPECT_TRUE(flat_doubles(copy.at(key).tensor()).equal(flat_doubles(value.tensor()))) << key;
    }
  }
}

torch::Tensor random_view() {
  const auto shape = *rc::gen::container<std::vector<int64_t>>(*rc::gen::inRange<size_t>(0, 5),
                                                               rc::gen::inRange<int64_t>(0, 6));
  auto tensor = (torch::rand(shape) * 100)
                    .to(*rc::gen::element(torch::kFloat, torch::kDouble, torch::kHalf, torch::kLong,
                                          torch::kByte, torch::kBool, torch::kComplexFloat));
  for (int64_t axis = 0; axis < tensor.dim(); ++axis) {
    tensor = tensor.transpose(axis, *rc::gen::inRange<int64_t>(0, tensor.dim()))
                 .slice(axis, *rc::gen::inRange(0, 2), std::nullopt, *rc::gen::inRange(1, 3));
  }
  return *rc::gen::arbitrary<bool>() ? tensor
                                     : tensor.unsqueeze(0).expand_as(at::stack({tensor, tensor}));
}

TEST(WriteValue, AnyViewSurvivesEveryFormat) {
  EXPECT_TRUE(rc::check([] {
    const auto a = random_view();
    const auto b = random_view();
    for (const char* name : {"x.pt", "x.safetensors", "x.npz"}) {
      const Value copy = through(name, Value::Dict{{"a", a}, {"é", Value::List{b}}}).tensors();
      RC_ASSERT(copy.at("a").tensor().equal(a));
      RC_ASSERT(copy.at("é.0").tensor().equal(b));
    }
    RC_ASSERT(through("x.npy", a).tensor().equal(a));
  }));
}

TEST(WriteValue, PlainValuesSurvive) {
  EXPECT_TRUE(rc::check([](int64_t integer, double real, const std::string& bytes) {
    const Value copy = through("x.pt", Value::List{integer, real, Bytes(bytes)});
    RC_ASSERT(copy.as<Value::List>()[0].as<int64_t>() == integer);
    RC_ASSERT(copy.as<Value::List>()[1].as<double>() == real);
    RC_ASSERT(std::string(copy.as<Value::List>()[2].as<Bytes>().view()) == bytes);
  }));
}

TEST(WriteValue, TextThatIsNotUtf8IsSpeltAsPythonSpellsFileNames) {
  MemoryStore memory;
  write_value("x.pt", "caf\xE9", memory);
  EXPECT_THAT(std::string(memory.open("x.pt").view()), testing::HasSubstr("caf\xED\xB3\xA9"));
  for (const std::string text : {"caf\xE9", "café", "\xED\xB3\xA9", "\x80\xFF\xC3"}) {
    EXPECT_EQ(through("x.pt", text).as<std::string>(), text);
  }
}

TEST(ReadValue, NoDamageGoesUnnoticed) {
  MemoryStore memory;
  const auto weight = torch::rand({3, 4}).t();
  write_value("x.pt", Value::Dict{{"weight", weight}}, memory);
  const std::string whole(memory.open("x.pt").view());
  size_t refused = 0;
  for (size_t i = 0; i < whole.size(); ++i) {
    std::string flipped = whole;
    flipped[i] = static_cast<char>(~flipped[i]);
    try {  // padding and dates carry no meaning
      EXPECT_TRUE(parse_value(Bytes(flipped)).at("weight").tensor().equal(weight)) << i;
    } catch (const FileError&) {
      ++refused;
    }
    EXPECT_THROW(parse_value(Bytes(whole.substr(0, i))), FileError) << i;
  }
  EXPECT_GT(refused, weight.nbytes());
}

TEST(ReadValue, NamesTheCause) {
  const test::TempDir dir;
  const auto read = [&](const std::string& bytes) { read_value(dir.write("x.pt", bytes)); };
  const std::string views = test::contents(test::fixture("tensor_files/views.pt"));
  EXPECT_ERROR(read(views.substr(0, 900)), FileError, "x.pt: truncated");
  EXPECT_ERROR(read(std::string(views).replace(100, 1, "?")), FileError, "checksum mismatch");
  EXPECT_ERROR(read("version https://git-lfs.github.com/spec/v1\n"), FileError, "git lfs pull");
  EXPECT_ERROR(read(""), FileError, "empty");
  EXPECT_ERROR(read("<html>"), FileError, "not a .pt");
  EXPECT_ERROR(read("\x80\6."), FileError, "protocol 6");
  EXPECT_ERROR(read("\x80\2N" + std::string(100000, '\x85') + "."), FileError, "nested past");
  std::string doubling = "\x80\2N";
  for (int i = 0; i < 60; ++i) doubling += "2\x86";
  EXPECT_ERROR(read(doubling + "."), FileError, "expand past the limit");
  const std::string brackets = std::string("\0\0\x50\0\0\0\0\0{", 9) + std::string(0x500000, '[');
  EXPECT_ERROR(read(brackets), FileError, "header is past the limit");
  EXPECT_ERROR(read_value(dir / "absent.pt"), FileError, "No such file");
  EXPECT_ERROR(read_value(dir.path()), FileError, "a folder");
}

TEST(ReadValue, SeveralSavesInOneFileAreRefused) {
  const auto bytes_of = [](const std::string& name) {
    return test::contents(test::fixture("tensor_files/" + name));
  };
  for (const char* name :
       {"views.pt", "arrays.npz", "views_legacy.pt", "plain.pkl", "fortran.npy"}) {
    EXPECT_ERROR(parse_value(Bytes(bytes_of(name) + bytes_of(name))), FileError, "holds several");
  }
  EXPECT_ERROR(parse_value(Bytes(bytes_of("gpu.pt") + bytes_of("views.pt"))), FileError,
               "dcp_to_torch");
}

TEST(ReadValue, AnArchiveThatWasAddedToOrPackedAgain) {
  MemoryStore memory;
  const auto out = memory.create("x.npz");
  ZipWriter zip(*out);
  zip.add("folder/", "");
  zip.add("__MACOSX/._a.npy", "notes");
  for (const double value : {1.0, 2.0}) {
    write_value("a.npy", torch::full({}, value), memory);
    zip.add("a.npy", memory.open("a.npy").view());
  }
  zip.finish();
  out->commit();
  const auto tensors = read_value("x.npz", memory).tensors();
  ASSERT_EQ(tensors.size(), 1);
  EXPECT_EQ(tensors[0].second.tensor().item<double>(), 2);
}

TEST(ReadValue, SafetensorsAccountForEveryByte) {
  const auto read = [](const char* dtype, int first, const std::string& data) {
    const std::string header =
        concat(R"({"a":{"dtype":"U8","shape":[2],"data_offsets":[0,2]},"b":{"dtype":")", dtype,
               R"(","shape":[1],"data_offsets":[)", first, ",", first + 1, "]}}");
    return parse_value(Bytes(static_cast<char>(header.size()) + std::string(7, 0) + header + data));
  };
  EXPECT_EQ(read("F4", 2, "abc").tensors().size(), 1);
  EXPECT_EQ(read("F4", 2, "abc").at("b").kind(), "a tensor of F4");
  EXPECT_ERROR(read("U8", 1, "ab"), FileError, "byte 1 of its data belongs to two tensors");
  EXPECT_ERROR(read("U8", 3, "abcd"), FileError, "byte 2 of its data belongs to no tensor");
  EXPECT_ERROR(read("U8", 2, "abcd"), FileError, "byte 3 of its data belongs to no tensor");
}

TEST(ReadValue, AnIndexOpensOnlyTheFilesBesideIt) {
  const test::TempDir dir;
  write_value(dir / "w.safetensors", Value::Dict{{"a", torch::ones(1)}});
  const auto read = [&](const std::string& places) {
    return read_value(dir.write("index", R"({"weight_map": )" + places + "}"));
  };
  EXPECT_ERROR(read(R"({"a": "../w.safetensors"})"), FileError, "not beside the index");
  EXPECT_ERROR(read(R"({"b": "w.safetensors"})"), FileError, "lacks the tensor 'b'");
  EXPECT_ERROR(read(R"({"a": "absent"})"), FileError, "No such file");
  EXPECT_ERROR(read(R"({"a": "index"})"), FileError, "not a .pt");
  EXPECT_FALSE(is_tensor_file(Bytes(R"({"network": {"weight_map": 1}})")));
}

TEST(ReadValue, ExpandedTensorsShareOneLimit) {
  const test::TempDir dir;
  const auto read = [&](int tensors) {
    c10::List<torch::Tensor> list;
    for (int k = 0; k < tensors; ++k) list.push_back(torch::ones({1}).expand({1 << 27}));
    const auto bytes = torch::pickle_save(list);
    return read_value(dir.write("x.pt", {bytes.data(), bytes.size()}));
  };
  EXPECT_NO_THROW(read(2));
  EXPECT_ERROR(read(3), FileError, "past the limit of 2^28 elements");
}

TEST(WriteValue, AFailedWriteKeepsThePreviousFile) {
  const test::TempDir dir;
  write_value(dir / "x.pt", torch::ones(3));
  rlimit limit{};
  getrlimit(RLIMIT_FSIZE, &limit);
  const rlimit small{4096, limit.rlim_max};
  const auto handler = std::signal(SIGXFSZ, SIG_IGN);
  setrlimit(RLIMIT_FSIZE, &small);
  std::string message;
  try {
    write_value(dir / "x.pt", torch::zeros(100000));
  } catch (const RunError& error) {
    message = error.what();
  }
  setrlimit(RLIMIT_FSIZE, &limit);
  std::signal(SIGXFSZ, handler);
  EXPECT_THAT(message, testing::HasSubstr("x.pt: cannot write: File too large"));
  EXPECT_TRUE(read_value(dir / "x.pt").tensor().equal(torch::ones(3)));
  EXPECT_EQ(std::distance(std::filesystem::directory_iterator(dir.path()), {}), 1);
}

}  // namespace
}  // namespace snn
