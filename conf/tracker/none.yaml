# tracker=none: no method predicts the channel
