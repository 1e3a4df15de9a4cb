% Writes the two files beside it: octave make.m
z = complex(reshape(1:6, 2, 3), 7);
grid = {z, 2 * z, 3 * z; 4 * z, 5 * z, 6 * z};
ue = struct('H', {z, 2 * z}, 'name', {'a', 'b'});
run.cube = cat(3, z, 2 * z);
run.count = int8([1 2; 3 4]);
note = "two lines\n# name: z\n# type: scalar\n1";
names = ['ab'; 'cd'];
gain = 2;
f = @(x) gain * x;
empty = [];
range = 1:4;
thin = sparse(eye(2));
save_header_format_string('# Created by Octave');
save variables.txt
save -hdf5 variables.h5 z grid ue run note empty range
