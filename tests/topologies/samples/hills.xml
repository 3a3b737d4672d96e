<?xml version="1.0" encoding="ISO-8859-1"?>
<network xmlns="http://sndlib.zib.de/network" version="1.0">
 <meta><unit>MBITPERSEC</unit></meta>
 <networkStructure>
  <nodes coordinatesType="geographical">
   <node id="Ash"><coordinates><x>10</x><y>50</y></coordinates></node>
   <node id="Birch"><coordinates><x>10</x><y>51.8</y></coordinates></node>
   <node id="Cedar"><coordinates><x>12</x><y>51</y></coordinates></node>
  </nodes>
  <links>
   <link id="L1">
    <source>Ash</source><target>Birch</target>
    <preInstalledModule><capacity>400.0</capacity><cost>0</cost></preInstalledModule>
    <additionalModules><addModule><capacity>1000</capacity></addModule></additionalModules>
   </link>
   <link id="L2">
    <source>Birch</source><target>Cedar</target>
    <additionalModules>
     <addModule><capacity>100</capacity><cost>2000</cost></addModule>
     <addModule><capacity>400</capacity><cost>3000</cost></addModule>
    </additionalModules>
   </link>
   <link id="L3">
    <source>Ash</source><target>Cedar</target>
    <preInstalledModule><capacity>100.0</capacity></preInstalledModule>
   </link>
  </links>
 </networkStructure>
 <demands>
  <demand id="D1"><source>Ash</source><target>Cedar</target><demandValue>200</demandValue></demand>
  <demand id="D2"><source>Ash</source><target>Birch</target><demandValue>200</demandValue></demand>
  <demand id="D3"><source>Cedar</source><target>Ash</target><demandValue>50.5</demandValue></demand>
  <demand id="D4"><source>Birch</source><target>Ash</target><demandValue>0</demandValue></demand>
 </demands>
</network>
