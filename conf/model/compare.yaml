name: compare  # several models side by side; "model=[1tcm,2tcm]" is short for this with its names
names: [1tcm, 2tcm]
t_star: null  # each option goes to the models that have it; null leaves their own default
t_end: null
k2prime: null
vB: null
