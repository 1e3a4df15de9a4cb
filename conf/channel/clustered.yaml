_target_: precoders.ClusteredChannel
num_clusters: 3
num_rays: 10
std_angle_deg: 7.5
sector_deg: [-60, 60]
