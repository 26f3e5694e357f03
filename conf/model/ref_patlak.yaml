name: ref_patlak  # Patlak's plot against a reference region: Ki_ref
t_star: auto  # fit the frames that start at this many seconds or later; auto asks the data
