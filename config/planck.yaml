# r from Planck's 2018 maps, under the names that the Planck Legacy Archive gives them. Put the files in data/planck/.
# This has been tested only on look-alikes (validation/make_planck_lookalike.py), never on the real maps.
# The names of LFI's files follow the archive's pattern, and are not confirmed. For real work, add the archive's beams
# and a mask of sources, and expect systematics at low l. On the look-alikes it takes 112 s and 5.2 GB on two cores.
outdir: results_planck
datasets:
  planck:
    instrument: config/planck.csv
    leave_out: [545, 857]   # They have no Q and U. For `field: T`, remove this line.
    maps:
      splits:               # Their mean is the total. LFI's are years, as its half-rings share their slow noise.
        - - {file: "data/planck/LFI_SkyMap_{name}-BPassCorrected_1024_R3.00_year-1-3.fits", channels: [30, 44, 70]}
          - {file: data/planck/HFI_SkyMap_353-psb_2048_R3.01_halfmission-1.fits, channels: [353]}
          - "data/planck/HFI_SkyMap_{name}_2048_R3.01_halfmission-1.fits"
        - - {file: "data/planck/LFI_SkyMap_{name}-BPassCorrected_1024_R3.00_year-2-4.fits", channels: [30, 44, 70]}
          - {file: data/planck/HFI_SkyMap_353-psb_2048_R3.01_halfmission-2.fits, channels: [353]}
          - "data/planck/HFI_SkyMap_{name}_2048_R3.01_halfmission-2.fits"
    mask: {file: data/planck/HFI_Mask_GalPlane-apo0_2048_R2.00.fits, column: GAL060, apodise_deg: 5}
    pixel_window: true
methods: [NILC, cMILC03]
a_lens: [1.0]
