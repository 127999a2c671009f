#pragma once

#include <functional>

#include "support.h"

namespace snn::test {

/// Runs `work`, and copies `folder` before and after each rename or removal in it. The copies are
/// all the states in which a kill could leave its names.
std::vector<std::unique_ptr<TempDir>> moments_of(const std::filesystem::path& folder,
                                                 const std::function<void()>& work);

}  // namespace snn::test
