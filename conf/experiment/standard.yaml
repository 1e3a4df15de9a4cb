# @package _global_
title: "3GPP channels, estimated from pilots"
suite:
  - standard_line
  - standard_line_moving
  - standard_panel
  - standard_panel_moving
