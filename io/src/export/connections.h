#pragma once

#include "connections/quantization.h"
#include "export/modules.h"

namespace snn::c {

/// A connection's weights in 8 bits. Those that were trained with fewer keep their grid.
QuantizedWeights in_8_bits(const ConnectionLayerImpl& link);

/// Writes a connection. Each event adds a row of weights to the sums of its targets. With a delay
/// those are in a ring, which has the sums of each coming step.
class ConnectionWriter {
 public:
  /// `sources` says what it will be sent.
  ConnectionWriter(Program& program, std::string name, const ConnectionLayerImpl& link,
                   Kind sources, bool int8, LearnedArrays learned);

  /// The two halves of a step. On a recurrent edge `receive` comes first.
  void send(const Flow& input);
  Flow receive();

 private:
  struct Counting {};
  /// Counts the arrivals at each target of `parent`.
  ConnectionWriter(const ConnectionWriter& parent, Counting);

  void define_ring();
  /// These define `name_sum(s, place, sums)`, which adds a step's input to the sums of one place.
  void write_dense(const Flow& input);
  void write_convolution(const Flow& input);
  void write_sparse(const Flow& input);
  bool write_all_but_self(const Flow& input);
  /// Defines `name_add`, for some of the events of `input`. `rows_of` arranges a tensor that is
  /// like the weights as a row for each source.
  void write_rows(const Flow& input, const std::function<Tensor(const Tensor&)>& rows_of,
                  int64_t groups);
  Words words_for(const Flow& input);
  /// The output of channel `c`, from its `sum`.
  std::string current(const std::string& sum);

  Program& program_;
  std::string name_;
  const ConnectionLayerImpl& link_;
  LearnedArrays learned_;
  Tensor weights_, scales_, biases_;  // the last two may be undefined
  Flow output_;
  const char *weight_type_ = "float", *sum_type_ = "float";
  std::string ring_, slot_;
  bool received_ = false;
  std::unique_ptr<ConnectionWriter> arrivals_;  // where traces are subtracted
};

}  // namespace snn::c
