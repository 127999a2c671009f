#include "io/moments.h"

#include <c10/util/ScopeExit.h>
#include <dlfcn.h>

namespace {

thread_local std::function<void()> at_each_moment;

template <class... Paths>
int between_moments(const char* name, Paths... paths) {
  if (at_each_moment) at_each_moment();
  const int result = reinterpret_cast<int (*)(Paths...)>(dlsym(RTLD_NEXT, name))(paths...);
  const int error = errno;
  if (at_each_moment) at_each_moment();
  errno = error;
  return result;
}

}  // namespace

// These take the place of the C library's functions, for the whole program.
// NOLINTBEGIN(readability-inconsistent-declaration-parameter-name)
extern "C" int rename(const char* from, const char* to) noexcept {
  return between_moments("rename", from, to);
}
extern "C" int remove(const char* path) noexcept { return between_moments("remove", path); }
// NOLINTEND(readability-inconsistent-declaration-parameter-name)

namespace snn::test {

std::vector<std::unique_ptr<TempDir>> moments_of(const std::filesystem::path& folder,
                                                 const std::function<void()>& work) {
  std::vector<std::unique_ptr<TempDir>> moments;
  at_each_moment = [&] {
    const TempDir& copy = *moments.emplace_back(std::make_unique<TempDir>());
    std::filesystem::copy(folder, copy.path(), std::filesystem::copy_options::recursive);
  };
  const auto stop = c10::make_scope_exit([] { at_each_moment = nullptr; });
  work();
  return moments;
}

}  // namespace snn::test
