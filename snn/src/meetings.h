#pragma once

#include <cstdint>
#include <functional>

namespace snn::cpu {

/// Calls `work(part, round)` for each of so many parts and rounds. A round begins when all parts
/// have finished the one before, and sees what they wrote. `work` must not throw.
///
/// Each part has a thread that stays with it, so a meeting costs one exchange of cache lines and
/// not the waking of a thread. The part of a thread that does not come is taken by another.
void work_in_rounds(int64_t parts, int64_t rounds,
                    const std::function<void(int64_t part, int64_t round)>& work);

}  // namespace snn::cpu
