# The paper's own skies: models 91 (PySM a1d1f1s1) and 96 (MHD) of the PICO data challenge, for those who have them.
# Link their folder into the working directory first. On NERSC:  ln -s /global/cfs/cdirs/pico pico
#
# This config has not been run on the real files. `cmilc check config/pico_challenge.yaml` says what is amiss.
#
# From the challenge's page, https://zzz.physics.umn.edu/ipsig/20180424_dc_maps: the folders (then under
# /project/projectdirs/pico), the models' numbers, nside 512, delta bandpasses, and that `comb` is the sum of
# lensed CMB, noise, foregrounds and tensors.
# From public analysis scripts: the names of model 91's maps and of the noise, which hold each channel's rounded
# beam.
#
# Not confirmed:
# - the folder's present place on NERSC, and model 96's names, which follow model 91's here;
# - the noise files' prefix, which is cmbs4_90 in some scripts and pico_90 in others;
# - the unit and the frame. Scripts multiply maps made from these by 1e6, which suggests K_CMB;
# - that odd realisations, such as mc_0001, have r = 0, as a script notes of the nside-2048 set;
# - the names of the foregrounds alone, under sky_yy/91 and sky_yy/96.
#
# As it stands, this gives cleaned maps and spectra. For the bias on r, add `foregrounds` to each dataset's `maps`,
# with the beams of `total`. If yours have no beam, replace `maps` by `sky: {model: maps, foregrounds: PATTERN}`,
# which applies the beams and simulates the CMB and the noise.
outdir: results_pico_challenge
datasets:
  model_91:
    instrument: pico
    unit: K_CMB
    maps:
      total:
        - pico/data_xx.yy/90.91/pico_90p91_comb_f021_b38_ellmin00_map_0512_mc_0001.fits
        - pico/data_xx.yy/90.91/pico_90p91_comb_f025_b32_ellmin00_map_0512_mc_0001.fits
        - pico/data_xx.yy/90.91/pico_90p91_comb_f030_b28_ellmin00_map_0512_mc_0001.fits
        - pico/data_xx.yy/90.91/pico_90p91_comb_f036_b24_ellmin00_map_0512_mc_0001.fits
        - pico/data_xx.yy/90.91/pico_90p91_comb_f043_b22_ellmin00_map_0512_mc_0001.fits
        - pico/data_xx.yy/90.91/pico_90p91_comb_f052_b18_ellmin00_map_0512_mc_0001.fits
        - pico/data_xx.yy/90.91/pico_90p91_comb_f062_b13_ellmin00_map_0512_mc_0001.fits
        - pico/data_xx.yy/90.91/pico_90p91_comb_f075_b11_ellmin00_map_0512_mc_0001.fits
        - pico/data_xx.yy/90.91/pico_90p91_comb_f090_b10_ellmin00_map_0512_mc_0001.fits
        - pico/data_xx.yy/90.91/pico_90p91_comb_f108_b08_ellmin00_map_0512_mc_0001.fits
        - pico/data_xx.yy/90.91/pico_90p91_comb_f129_b07_ellmin00_map_0512_mc_0001.fits
        - pico/data_xx.yy/90.91/pico_90p91_comb_f155_b06_ellmin00_map_0512_mc_0001.fits
        - pico/data_xx.yy/90.91/pico_90p91_comb_f186_b04_ellmin00_map_0512_mc_0001.fits
        - pico/data_xx.yy/90.91/pico_90p91_comb_f223_b04_ellmin00_map_0512_mc_0001.fits
        - pico/data_xx.yy/90.91/pico_90p91_comb_f268_b03_ellmin00_map_0512_mc_0001.fits
        - pico/data_xx.yy/90.91/pico_90p91_comb_f321_b03_ellmin00_map_0512_mc_0001.fits
        - pico/data_xx.yy/90.91/pico_90p91_comb_f385_b02_ellmin00_map_0512_mc_0001.fits
        - pico/data_xx.yy/90.91/pico_90p91_comb_f462_b02_ellmin00_map_0512_mc_0001.fits
        - pico/data_xx.yy/90.91/pico_90p91_comb_f555_b02_ellmin00_map_0512_mc_0001.fits
        - pico/data_xx.yy/90.91/pico_90p91_comb_f666_b01_ellmin00_map_0512_mc_0001.fits
        - pico/data_xx.yy/90.91/pico_90p91_comb_f799_b01_ellmin00_map_0512_mc_0001.fits
      noise: &noise
        - pico/data_xx.yy/90.00/cmbs4_90_noise_f021_b38_ellmin00_map_0512_mc_0001.fits
        - pico/data_xx.yy/90.00/cmbs4_90_noise_f025_b32_ellmin00_map_0512_mc_0001.fits
        - pico/data_xx.yy/90.00/cmbs4_90_noise_f030_b28_ellmin00_map_0512_mc_0001.fits
        - pico/data_xx.yy/90.00/cmbs4_90_noise_f036_b24_ellmin00_map_0512_mc_0001.fits
        - pico/data_xx.yy/90.00/cmbs4_90_noise_f043_b22_ellmin00_map_0512_mc_0001.fits
        - pico/data_xx.yy/90.00/cmbs4_90_noise_f052_b18_ellmin00_map_0512_mc_0001.fits
        - pico/data_xx.yy/90.00/cmbs4_90_noise_f062_b13_ellmin00_map_0512_mc_0001.fits
        - pico/data_xx.yy/90.00/cmbs4_90_noise_f075_b11_ellmin00_map_0512_mc_0001.fits
        - pico/data_xx.yy/90.00/cmbs4_90_noise_f090_b10_ellmin00_map_0512_mc_0001.fits
        - pico/data_xx.yy/90.00/cmbs4_90_noise_f108_b08_ellmin00_map_0512_mc_0001.fits
        - pico/data_xx.yy/90.00/cmbs4_90_noise_f129_b07_ellmin00_map_0512_mc_0001.fits
        - pico/data_xx.yy/90.00/cmbs4_90_noise_f155_b06_ellmin00_map_0512_mc_0001.fits
        - pico/data_xx.yy/90.00/cmbs4_90_noise_f186_b04_ellmin00_map_0512_mc_0001.fits
        - pico/data_xx.yy/90.00/cmbs4_90_noise_f223_b04_ellmin00_map_0512_mc_0001.fits
        - pico/data_xx.yy/90.00/cmbs4_90_noise_f268_b03_ellmin00_map_0512_mc_0001.fits
        - pico/data_xx.yy/90.00/cmbs4_90_noise_f321_b03_ellmin00_map_0512_mc_0001.fits
        - pico/data_xx.yy/90.00/cmbs4_90_noise_f385_b02_ellmin00_map_0512_mc_0001.fits
        - pico/data_xx.yy/90.00/cmbs4_90_noise_f462_b02_ellmin00_map_0512_mc_0001.fits
        - pico/data_xx.yy/90.00/cmbs4_90_noise_f555_b02_ellmin00_map_0512_mc_0001.fits
        - pico/data_xx.yy/90.00/cmbs4_90_noise_f666_b01_ellmin00_map_0512_mc_0001.fits
        - pico/data_xx.yy/90.00/cmbs4_90_noise_f799_b01_ellmin00_map_0512_mc_0001.fits
  model_96:
    instrument: pico
    unit: K_CMB
    maps:
      total:
        - pico/data_xx.yy/90.96/pico_90p96_comb_f021_b38_ellmin00_map_0512_mc_0001.fits
        - pico/data_xx.yy/90.96/pico_90p96_comb_f025_b32_ellmin00_map_0512_mc_0001.fits
        - pico/data_xx.yy/90.96/pico_90p96_comb_f030_b28_ellmin00_map_0512_mc_0001.fits
        - pico/data_xx.yy/90.96/pico_90p96_comb_f036_b24_ellmin00_map_0512_mc_0001.fits
        - pico/data_xx.yy/90.96/pico_90p96_comb_f043_b22_ellmin00_map_0512_mc_0001.fits
        - pico/data_xx.yy/90.96/pico_90p96_comb_f052_b18_ellmin00_map_0512_mc_0001.fits
        - pico/data_xx.yy/90.96/pico_90p96_comb_f062_b13_ellmin00_map_0512_mc_0001.fits
        - pico/data_xx.yy/90.96/pico_90p96_comb_f075_b11_ellmin00_map_0512_mc_0001.fits
        - pico/data_xx.yy/90.96/pico_90p96_comb_f090_b10_ellmin00_map_0512_mc_0001.fits
        - pico/data_xx.yy/90.96/pico_90p96_comb_f108_b08_ellmin00_map_0512_mc_0001.fits
        - pico/data_xx.yy/90.96/pico_90p96_comb_f129_b07_ellmin00_map_0512_mc_0001.fits
        - pico/data_xx.yy/90.96/pico_90p96_comb_f155_b06_ellmin00_map_0512_mc_0001.fits
        - pico/data_xx.yy/90.96/pico_90p96_comb_f186_b04_ellmin00_map_0512_mc_0001.fits
        - pico/data_xx.yy/90.96/pico_90p96_comb_f223_b04_ellmin00_map_0512_mc_0001.fits
        - pico/data_xx.yy/90.96/pico_90p96_comb_f268_b03_ellmin00_map_0512_mc_0001.fits
        - pico/data_xx.yy/90.96/pico_90p96_comb_f321_b03_ellmin00_map_0512_mc_0001.fits
        - pico/data_xx.yy/90.96/pico_90p96_comb_f385_b02_ellmin00_map_0512_mc_0001.fits
        - pico/data_xx.yy/90.96/pico_90p96_comb_f462_b02_ellmin00_map_0512_mc_0001.fits
        - pico/data_xx.yy/90.96/pico_90p96_comb_f555_b02_ellmin00_map_0512_mc_0001.fits
        - pico/data_xx.yy/90.96/pico_90p96_comb_f666_b01_ellmin00_map_0512_mc_0001.fits
        - pico/data_xx.yy/90.96/pico_90p96_comb_f799_b01_ellmin00_map_0512_mc_0001.fits
      noise: *noise
