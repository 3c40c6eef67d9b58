function mgc = small
% An invented network. Düsseldorf is only here for its umlaut.
mgc.gas_specific_gravity = 0.6;
mgc.temperature = 288.706;  % K
mgc.sound_speed = 352.60734;  % m/s, so Z is 0.9
mgc.units = 'si';
mgc.is_per_unit = 0;

%% junction data
% id p_min p_max p_nominal junction_type status pipeline_name edi_id lat lon
mgc.junction = [
1 3000000 7000000 6000000 1 1 'main line' '1' 50 7
2 3000000 7000000 3000000 0 1 'main line' '2' 51 8
3 6500000 7000000 6500000 0 1 'at 100%' '3' 51 8
];

%% pipe data, in the format's own order of columns
mgc.pipe = [
1 1 2 0.6 50000 0.01 3000000 7000000 1
];

%column_names% id fr_junction to_junction c_ratio_min c_ratio_max power_max flow_min flow_max status
mgc.compressor = [
1 2 3 1 1.5 4000000 0 500 1
];

mgc.receipt = [
1 1 0 200 60 1 1 0.25
];

mgc.delivery = [
1 3 0 80 60 0 1 0
];
end
