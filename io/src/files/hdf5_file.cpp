#include "files/hdf5_file.h"

#include <atomic>
#include <map>

#include "files/array.h"
#include "files/hdf5_object.h"
#include "files/sandbox.h"

namespace snn {
namespace {

// Numbers, texts and lists of them, as they travel to and from the sandbox.
template <class T>
void marshal(std::string& out, const T& value) {
  if constexpr (std::is_arithmetic_v<T>) {
    append_le(out, value);
  } else {
    append_le(out, value.size());
    if constexpr (std::is_arithmetic_v<typename T::value_type>) {
      const auto* bytes = reinterpret_cast<const char*>(value.data());
      out.append(bytes, value.size() * sizeof(value[0]));
    } else {
      for (const auto& item : value) marshal(out, item);
    }
  }
}

template <class T>
T unmarshal(ByteReader& in) {
  if constexpr (std::is_arithmetic_v<T>) {
    return in.le<T>();
  } else {
    using Item = typename T::value_type;
    T items(std::min(in.le<size_t>(), in.remaining()), Item());
    if constexpr (std::is_arithmetic_v<Item>) {
      std::ranges::copy(in.text(items.size() * sizeof(Item)),
                        reinterpret_cast<char*>(items.data()));
    } else {
      for (Item& item : items) item = unmarshal<Item>(in);
    }
    return items;
  }
}

#ifdef SNN_WITH_HDF5

// In the sandbox: the objects that were used lately, by the number of their file and their path.
std::map<std::pair<uint64_t, std::string>, Hdf5Object>& open_objects() {
  static std::map<std::pair<uint64_t, std::string>, Hdf5Object> objects;
  return objects;
}

const Hdf5Object& requested_object(ByteReader& request) {
  constexpr size_t kMaxOpen = 32;
  const auto number = unmarshal<uint64_t>(request);
  const auto file = unmarshal<std::string>(request), path = unmarshal<std::string>(request);
  auto& objects = open_objects();
  if (objects.size() > kMaxOpen) {
    std::erase_if(objects,
                  [&](const auto& one) { return one.first != std::pair(number, std::string()); });
  }
  const Hdf5Object& root = objects.try_emplace({number, ""}, file).first->second;
  return objects.try_emplace({number, path}, root, path).first->second;
}

template <auto kMethod, class... Arguments>
std::string call_object(ByteReader& request) {
  const Hdf5Object& object = requested_object(request);
  std::string reply;
  marshal(reply, std::apply(kMethod, std::tuple{&object, unmarshal<Arguments>(request)...}));
  return reply;
}

std::string close_objects(ByteReader& request) {
  const auto number = unmarshal<uint64_t>(request);
  std::erase_if(open_objects(), [&](const auto& one) { return one.first.first == number; });
  return {};
}

#endif

}  // namespace

// The signature may follow a user block of 512 bytes, or of 1024, and so on.
bool is_hdf5(const Bytes& file) {
  for (size_t at = 0; at < file.size(); at = std::max<size_t>(512, 2 * at)) {
    if (file.view().substr(at).starts_with("\x89HDF\r\n\x1A\n")) return true;
  }
  return false;
}

// All files share one sandbox, since starting one takes longer than reading a small file.
struct Hdf5Node::File {
  explicit File(const std::filesystem::path& name) {
    static const auto shared = std::make_shared<Sandbox>();
    static std::atomic<uint64_t> files = 0;
    sandbox = shared;
    std::error_code error;
    size = static_cast<int64_t>(std::filesystem::file_size(name, error));
    if (error) throw FileError("cannot read: ", error.message());
    marshal(key, files++);
    marshal(key, std::filesystem::absolute(name).native());
  }
  File(const File&) = delete;
  File& operator=(const File&) = delete;

  ~File() {
#ifdef SNN_WITH_HDF5
    const auto lock = lock_hdf5();
    try {
      if (sandbox->running()) sandbox->run(close_objects, key, budget(0));
    } catch (const Error&) {
      return;  // the sandbox has ended, which closes the file too
    }
#endif
  }

  // Several times what a sound file needs, even if a read has to unpack the largest chunk.
  Sandbox::Budget budget(int64_t numbers) const {
    constexpr int64_t kGigabyte = int64_t{1} << 30;
    const int64_t bytes = std::min(16 * size, 2 * kGigabyte) + 8 * numbers;
    return {3000 + bytes / 40'000, kGigabyte + 3 * bytes};
  }

  std::shared_ptr<Sandbox> sandbox;
  std::string key;  // what a request starts with
  int64_t size;
};

// Calls a method of this node's `Hdf5Object`, which returns about so many numbers.
template <auto kMethod, class... Arguments>
auto Hdf5Node::ask([[maybe_unused]] int64_t numbers, const Arguments&... arguments) const {
  std::string request = file_->key;
  marshal(request, path_);
  (marshal(request, arguments), ...);
  Bytes reply;
#ifdef SNN_WITH_HDF5
  {
    const auto lock = lock_hdf5();
    reply =
        file_->sandbox->run(call_object<kMethod, Arguments...>, request, file_->budget(numbers));
  }
#else
  throw FileError(kNoHdf5);
#endif
  ByteReader in(reply);
  return unmarshal<std::invoke_result_t<decltype(kMethod), Hdf5Object, Arguments...>>(in);
}

Hdf5Node::Hdf5Node(const std::filesystem::path& file)
    : Hdf5Node(std::make_shared<File>(file), "") {}

Hdf5Node::Hdf5Node(std::shared_ptr<const File> file, std::string path)
    : file_(std::move(file)), path_(std::move(path)), is_group_(ask<&Hdf5Object::is_group>(0)) {
  if (!is_group_) shape_ = ask<&Hdf5Object::shape>(0);
}

Hdf5Node Hdf5Node::operator[](const std::string& name) const {
  const std::string path = path_ + "/" + name;
  if (!has(name)) throw FileError("there is no ", path, suggest(name, names()));
  return {file_, path};
}

int64_t Hdf5Node::file_size() const { return file_->size; }
bool Hdf5Node::has(const std::string& name) const { return ask<&Hdf5Object::has>(0, name); }
bool Hdf5Node::is_text() const { return ask<&Hdf5Object::is_text>(0); }
std::vector<std::string> Hdf5Node::names() const { return ask<&Hdf5Object::names>(0); }
std::vector<std::string> Hdf5Node::fields() const { return ask<&Hdf5Object::fields>(0); }
std::vector<std::string> Hdf5Node::texts() const { return ask<&Hdf5Object::texts>(0); }

bool Hdf5Node::is_link(const std::string& name) const { return ask<&Hdf5Object::is_link>(0, name); }

std::string Hdf5Node::attribute(const std::string& name) const {
  return ask<&Hdf5Object::attribute>(0, name);
}

std::vector<double> Hdf5Node::numbers() const { return rows(0, shape_.empty() ? 1 : shape_[0]); }

std::vector<double> Hdf5Node::rows(int64_t first, int64_t count, const std::string& field) const {
  auto sizes = shape_;
  if (!sizes.empty()) sizes[0] = count;
  const int64_t size = count_elements(sizes);
  const int64_t plausible = std::min({size, kMaxElements, kUnchecked + kMaxPerByte * file_size()});
  auto values = ask<&Hdf5Object::rows>(plausible, first, count, field);
  if (std::ssize(values) != size) throw FileError(path_, " changed while it was read");
  return values;
}

std::vector<double> Hdf5Node::ragged_row(int64_t row) const {
  return ask<&Hdf5Object::ragged_row>(0, row);
}

}  // namespace snn
