# Sohrabi, Attiah and Yu's: two paths with Gaussian gains, anywhere within ±30°
defaults:
  - clustered
  - _self_

num_clusters: 2
num_rays: 1
std_angle_deg: 0.0
sector_deg: [-30, 30]
