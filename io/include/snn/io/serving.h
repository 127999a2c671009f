// Opt-in: snn/all.h has this header, and snn/snn.h does not.
#pragma once

#include <deque>

#include "snn/core/module.h"
#include "snn/io/recording.h"

namespace snn {

/// Any model file as a network for inference: folded, frozen, reset, and without its rules.
std::shared_ptr<Module> load_for_inference(const std::filesystem::path& file);

/// Serves any number of live streams with one copy of a network's weights. Each stream has its own
/// state and clock, and gives bit for bit what it would give alone.
///
///     Server server(*load_for_inference("model.pt"));
///     Server::Stream camera = server.open();
///     act(camera.step(frame));
class Server {
  struct Shared;

 public:
  /// One sequence of frames. Different streams may be used by different threads at once. It leaves
  /// when it is destroyed, and may outlive its server.
  class Stream {
   public:
    Stream(Stream&&) noexcept = default;
    Stream& operator=(Stream&& other) noexcept;
    ~Stream();

    /// One step, `[1, ...]` in and out.
    Tensor step(const Tensor& frame);
    /// Forgets all activity, and moves on to the next sample number.
    void reset_state();
    /// Steps since it was opened or reset.
    int64_t steps() const;

   private:
    friend Server;
    Stream(std::shared_ptr<Shared> shared, std::shared_ptr<Module> network);
    Module& network() const;
    void leave();

    std::shared_ptr<Shared> shared_;
    std::shared_ptr<Module> network_;
    bool settled_ = false;  // its network has taken a step
  };

  /// It works on a folded copy, so later changes to `network` do not reach it.
  explicit Server(const Module& network);

  /// Any thread may call this. The number of the stream's first `sample` addresses its random
  /// numbers, as `set_sample` does.
  Stream open(int64_t sample = 0);

  /// One step of several streams, which are spread over the threads: row b of `frames` `[B, ...]`
  /// and of the result belongs to `streams[b]`.
  static Tensor step(const std::vector<Stream*>& streams, const Tensor& frames);

 private:
  std::shared_ptr<Shared> shared_;
};

struct FramerOptions : Options<FramerOptions> {
  Option<int64_t> step_us{this, "step_us", required, "duration of a frame, µs", between(1, 1e15)};
  Option<Shape> sensor{this, "sensor", required, "its height and width", between(1, 65536)};
  Optional<Shape> size{this, "size", unset, "height and width of a frame; else the sensor's",
                       between(1, 65536)};
  Optional<int64_t> start_us{this, "start_us", unset,
                             "when the first frame begins; else at the first event"};
  Option<bool> binary{this, "binary", false, "1 for any events, instead of their count"};
};

/// Makes frames of equal duration from events as a live camera delivers them.
///
///     framer.push(packet);
///     while (auto frame = framer.next()) act(stream.step(*frame));
class Framer {
 public:
  explicit Framer(const FramerOptions& given);

  /// Takes any number of events. One that comes late, out of order, goes into the present frame.
  void push(std::span<const Event> events);
  /// Says that the camera's clock has reached this time, so that frames end in a still scene too.
  void advance_to(int64_t time_us);
  /// The next frame that is complete: `[1, 2, height, width]`, as float32.
  std::optional<Tensor> next();
  /// The same when the camera has stopped, so that a last frame is as complete as it will be.
  std::optional<Tensor> finish();
  /// Drops what is waiting and starts afresh, as it must when the camera's clock does.
  void reset();

  const FramerOptions options;

 private:
  void count(const Event& event);

  Tensor frame_;                  // the present one; undefined while it is empty
  std::deque<Event> waiting_;     // for later ones
  std::optional<int64_t> begin_;  // of the present frame
  int64_t now_ = INT64_MIN;
};

}  // namespace snn
