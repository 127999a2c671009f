// How fast the event readers decode the files given: bench_readers FILE...

#include <benchmark/benchmark.h>

#include "snn/io/recording.h"

int main(int argc, char** argv) {
  benchmark::Initialize(&argc, argv);
  for (const char* name : std::span(argv + 1, argv + argc)) {
    benchmark::RegisterBenchmark(name, [name](benchmark::State& state) {
      int64_t events = 0;
      while (state.KeepRunning()) {
        snn::EventReader reader(name);
        while (const auto more = std::ssize(reader.next())) events += more;
      }
      state.SetItemsProcessed(events);
    });
  }
  benchmark::RunSpecifiedBenchmarks();
}
