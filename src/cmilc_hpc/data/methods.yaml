# Table 1 of Remazeilles, Rotti & Chluba (2021), in the form that a config's own methods take.
- {name: NILC, moments: []}
- {name: cMILC01, moments: [sync]}
- {name: cMILC02, moments: [dust]}
- {name: cMILC03, moments: [sync, dust]}
- {name: cMILC04, moments: [dust, dust_beta]}
- {name: cMILC05, moments: [sync, dust, sync_beta]}
- {name: cMILC06, moments: [sync, dust, dust_beta]}
- {name: cMILC07, moments: [sync, dust, sync_beta, dust_beta]}
- {name: cMILC08, moments: [sync, dust, sync_beta, dust_beta, dust_temp]}
- {name: cMILC09, moments: [sync, dust, sync_beta, dust_beta, dust_temp, dust_temp2]}
- {name: cMILC10, moments: [sync, dust, sync_beta, dust_beta, dust_temp, sync_beta2, dust_temp2]}
- {name: cMILC11, moments: [sync, dust, sync_beta, dust_beta, dust_temp, sync_beta2, dust_temp2, dust_beta_temp]}
- name: cMILC12
  moments: [sync, dust, dust_beta, dust_temp]
  scales:
    - {peak_below: 50, moments: [sync, dust, sync_beta, dust_temp]}
