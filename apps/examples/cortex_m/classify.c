/* Classifies N-MNIST recordings with an export of nmnist_conv. It prints the class and the scores of
 * each file that recordings.txt lists. The same program runs on the host and, by semihosting, on a
 * Cortex-M under a debugger or an emulator. */
#include <stdio.h>
#include <string.h>

#include "model.h"

enum { kSteps = 10, kStepMicroseconds = 30000, kSide = 34 };

static model_state state;
static float frame[MODEL_INPUTS];

/* An event is x, y, and 24 bits of polarity and time. */
static void score(FILE *recording, float *scores) {
  unsigned char event[5];
  size_t more = fread(event, sizeof event, 1, recording);
  for (long end = kStepMicroseconds; end <= kSteps * kStepMicroseconds; end += kStepMicroseconds) {
    float output[MODEL_OUTPUTS];
    memset(frame, 0, sizeof frame);
    while (more && ((event[2] & 127L) << 16 | event[3] << 8 | event[4]) < end) {
      if (event[0] < kSide && event[1] < kSide) frame[MODEL_INDEX(event[2] >> 7, event[1], event[0])] = 1;
      more = fread(event, sizeof event, 1, recording);
    }
    model_step(&state, frame, output);
    for (int k = 0; k < MODEL_OUTPUTS; ++k) scores[k] += output[k] / kSteps;
  }
  model_reset(&state);
}

int main(void) {
  char name[256];
  FILE *names = fopen("recordings.txt", "r");
  if (!names) return 1;
  model_init(&state);
  while (fgets(name, sizeof name, names)) {
    float scores[MODEL_OUTPUTS] = {0};
    int best = 0;
    name[strcspn(name, "\r\n")] = 0;
    FILE *recording = fopen(name, "rb");
    if (!recording) return 1;
    score(recording, scores);
    fclose(recording);
    for (int k = 0; k < MODEL_OUTPUTS; ++k) best = scores[k] > scores[best] ? k : best;
    printf("%d", best);
    for (int k = 0; k < MODEL_OUTPUTS; ++k) printf(" %ld", (long)(scores[k] * 1e6f));
    printf("\n");
  }
  return fclose(names) != 0;
}
