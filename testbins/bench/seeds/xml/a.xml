<?xml version="1.0"?>
<!DOCTYPE a [<!ENTITY e "x">]>
<a b="c"><d/>text &e;</a>
